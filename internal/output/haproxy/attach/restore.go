package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"
)

const (
	// Restoring is tried several times, since it may fall into a reload.
	restoreTries, restorePause = 5, 200 * time.Millisecond
)

// Restore puts back whatever attachments to the socket have left behind. It passes over backends
// whose attachment still runs. Of the options it uses only Socket, StateDir and Logger.
func Restore(ctx context.Context, options Options) error {
	prefix, err := statePrefix(options.Socket, options.StateDir)
	if err != nil {
		return err
	}
	if len(recordedBackends(prefix)) == 0 {
		options.Logger.Info("nothing to restore", "files", prefix+"*"+stateSuffix)
	}
	return restoreRecorded(ctx, options.Socket, prefix, nil, options.Logger)
}

func restoreRecorded(ctx context.Context, socket, prefix string, except []string, log *slog.Logger) error {
	var failures []error
	for _, name := range recordedBackends(prefix) {
		if slices.Contains(except, name) {
			continue
		}
		c := &control{name: name, log: log.With("backend", name)}
		err := c.take(prefix)
		if err == nil {
			err = errors.Join(c.damage, c.restore(ctx, socket))
			c.close()
		}
		if !errors.Is(err, errTaken) {
			failures = append(failures, err)
		}
	}
	return errors.Join(failures...)
}

// restore removes the state file once nothing is owed.
func (c *control) restore(ctx context.Context, socket string) (err error) {
	owed := c.ledger.owes()
	for try := range restoreTries {
		if try > 0 {
			time.Sleep(restorePause)
		}
		// Even with nothing owed, a reload may just have brought weights of ours back from a server-state file.
		if err = c.restoreOnce(ctx, socket); !c.ledger.owes() {
			c.file.remove()
			if owed {
				c.log.Info("restored the original settings")
			}
			return nil
		}
	}
	if err == nil {
		err = errors.New("its queue does not empty")
	}
	return fmt.Errorf("cannot restore backend %q, and %s keeps its original settings for the next start or for --restore: %w", c.name, c.file.path, err)
}

func (c *control) restoreOnce(ctx context.Context, socket string) error {
	s, err := openSession(ctx, socket)
	if err != nil {
		return err
	}
	defer s.close()
	p, err := s.readProcess()
	if err != nil {
		return err
	}
	ids, err := s.readBackendIDs()
	if err != nil {
		return err
	}
	id, exists := ids[c.name]
	if !exists {
		c.ledger = ledger{}
		return nil
	}
	if err := c.claim(p); err != nil {
		return err
	}
	if err := c.read(s, p, id); err != nil {
		return err
	}
	if err := c.settle(s, nil); err != nil {
		return err
	}
	return c.read(s, p, id)
}

// RestoreAfterCrash is [Restore] for a process that has just seen an attachment die, whose locks may outlast it by a moment.
func RestoreAfterCrash(ctx context.Context, options Options) error {
	time.Sleep(restorePause)
	return Restore(ctx, options)
}
