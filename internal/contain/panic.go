// Package contain keeps one piece of work from taking the process with it, by a panic or by running on.
//
// [Run] turns a panic into an error. A [Watch] ends a deep computation once its context is done:
// it unwinds the stack up to Run, so that arithmetic need not return errors.
package contain

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
)

// Panic is a panic that was caught. It always means a bug.
type Panic struct {
	// What is the work that failed, such as `solving site "fra"`.
	What string
	// Site is the site that was being solved, or empty.
	Site string
	// Message is the panic's value as text, and Stack is that of the goroutine in which it began.
	Message, Stack string
}

// Error leaves out the stack, which belongs in a log.
func (p *Panic) Error() string {
	return fmt.Sprintf("internal error in %s: %s", p.What, p.Message)
}

// Run calls do. It returns a panic in it as a [*Panic], and a halt by a [Watch] as the context's error.
// What names the work, as in "the round". Each goroutine needs a Run of its own.
func Run(what string, do func() error) (err error) {
	defer func() {
		failure := caught(recover())
		if h, halted := errors.AsType[*halt](failure); halted {
			err = h.cause
		} else if p, isPanic := errors.AsType[*Panic](failure); isPanic {
			err, p.What = p, cmp.Or(p.What, what)
		}
	}()
	return do()
}

// Value is [Run] for work that has a result.
func Value[T any](what string, do func() (T, error)) (result T, err error) {
	err = Run(what, func() (err error) {
		result, err = do()
		return err
	})
	return result, err
}

// Blame marks a panic that passes through as that of one site, and lets it go on. It must be deferred.
func Blame(what, site string) {
	failure := caught(recover())
	if p, isPanic := errors.AsType[*Panic](failure); isPanic && p.What == "" {
		p.What, p.Site = what, site
	}
	if failure != nil {
		panic(failure)
	}
}

// Hold calls do, and returns what it panicked with, or nil. A worker hands that to the goroutine
// that waits for it, which panics with it in turn. The worker's stack is kept.
func Hold(do func()) (failure error) {
	defer func() { failure = caught(recover()) }()
	do()
	return nil
}

// caught must be called while the panicking frames are still on the stack.
func caught(recovered any) error {
	switch known := recovered.(type) {
	case nil:
		return nil
	case *halt:
		return known
	case *Panic:
		return known
	}
	return &Panic{Message: fmt.Sprint(recovered), Stack: string(debug.Stack())}
}
