// Package keyfiles holds certificates, keys and tokens that follow their files.
//
// A file is read again when it is needed, at most once a second. That takes no goroutine and no
// signal, and it survives renames and the swapped links of a mounted secret. A version that cannot
// be used, such as a new certificate beside the old key, leaves the last good one in force.
package keyfiles

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/internal/format/yamlfile"
)

const (
	recheck      = time.Second
	maxFileBytes = 16 << 20
)

// Options say how files are followed.
type Options struct {
	// Logger hears of each reload and each failure. Nil means no logging.
	Logger *slog.Logger
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Watched is a value made from files. Its methods may be called from any goroutine.
type Watched[T any] struct {
	paths   []string
	parse   func(contents [][]byte) (T, error)
	options Options

	mu       sync.Mutex // guards the fields below
	value    T
	contents [][]byte // from which value was made
	checked  time.Time
	failure  string
}

// Watch reads the files now. The errors of parse are logged, so they must not quote the contents.
func Watch[T any](options Options, parse func(contents [][]byte) (T, error), paths ...string) (*Watched[T], error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.Now == nil {
		options.Now = time.Now
	}
	w := &Watched[T]{paths: paths, parse: parse, options: options, checked: options.Now()}
	if _, err := w.loadLocked(); err != nil {
		return nil, err
	}
	return w, nil
}

// Get returns the last good value.
func (w *Watched[T]) Get() T {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.refreshLocked()
	return w.value
}

// Stale says that the files have changed to something unusable. It is false for nil.
func (w *Watched[T]) Stale() bool {
	if w == nil {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.refreshLocked()
	return w.failure != ""
}

func (w *Watched[T]) refreshLocked() {
	if w.options.Now().Sub(w.checked) < recheck {
		return
	}
	changed, err := w.loadLocked()
	w.checked = w.options.Now()
	switch {
	case err == nil:
		if w.failure = ""; changed {
			w.options.Logger.Info("credentials reloaded", "file", w.paths[0])
		}
	case err.Error() != w.failure:
		w.failure = err.Error()
		w.options.Logger.Error("keeping the last good credentials", "error", err)
	}
}

func (w *Watched[T]) loadLocked() (changed bool, err error) {
	contents := make([][]byte, len(w.paths))
	for i, path := range w.paths {
		if contents[i], err = yamlfile.Read(path, maxFileBytes); err != nil {
			return false, err
		}
	}
	if slices.EqualFunc(contents, w.contents, bytes.Equal) {
		return false, nil
	}
	value, err := w.parse(contents)
	if err != nil {
		return false, fmt.Errorf("%s: %w", strings.Join(w.paths, " and "), err)
	}
	w.value, w.contents = value, contents
	return true, nil
}

// Secret follows a file that holds one line, such as a token or a password.
func Secret(path string, options Options) (*Watched[string], error) {
	return Watch(options, func(contents [][]byte) (string, error) {
		secret := strings.TrimSpace(string(withoutBOM(contents[0])))
		if secret == "" || strings.ContainsAny(secret, "\r\n\x00") {
			return "", errors.New("want one line of UTF-8")
		}
		return secret, nil
	}, path)
}

func withoutBOM(text []byte) []byte { return bytes.TrimPrefix(text, []byte("\uFEFF")) }
