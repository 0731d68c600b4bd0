package attach

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/internal/output/haproxy"
)

const (
	sessionTimeout = 5 * time.Second
	maxAnswerBytes = 32 << 20
)

// plainName is HAProxy's own rule for the name of a backend or a server. None of these characters
// means anything in a command, and no other name is ever put into one.
var plainName = regexp.MustCompile(`^[A-Za-z0-9_.:-]+$`)

// session is one connection to the runtime API. All its commands reach the same process, so what is
// read before a reload is never the ground for a change after it.
type session struct {
	to    io.Writer
	from  *bufio.Reader
	close func()
}

func openSession(ctx context.Context, socket string) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, sessionTimeout)
	conn, hangUp, err := haproxy.Dial(ctx, socket)
	if err != nil {
		cancel()
		return nil, err
	}
	s := &session{to: conn, from: bufio.NewReader(conn), close: func() { hangUp(); cancel() }}
	if _, err := s.ask("prompt"); err != nil {
		s.close()
		if errors.As(err, new(Unsuitable)) {
			return nil, err
		}
		return nil, fmt.Errorf("%s does not answer as HAProxy's stats socket does: %w", socket, err)
	}
	return s, nil
}

// ask returns the answer to one command, which is empty for a change that was made.
func (s *session) ask(command string) (string, error) {
	if _, err := io.WriteString(s.to, command+"\n"); err != nil {
		return "", err
	}
	var answer []byte
	for len(answer) < maxAnswerBytes {
		part, err := s.from.ReadSlice(' ')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return "", fmt.Errorf("%s: %w", command, err)
		}
		answer = append(answer, part...)
		if text, found := bytes.CutSuffix(answer, []byte("\n> ")); found {
			return strings.TrimSpace(string(text)), nil
		}
		if bytes.HasSuffix(answer, []byte("master> ")) {
			return "", Unsuitable("this is the master's socket; give a worker's, from a line such as 'stats socket /run/haproxy/admin.sock level admin'")
		}
	}
	return "", fmt.Errorf("%s: the answer is over %d MiB", command, maxAnswerBytes>>20)
}

// checkLevel refuses a socket that cannot change servers or, if only reading, one that hides their addresses.
func (s *session) checkLevel(onlyReading bool) error {
	level, err := s.ask("show cli level")
	if err != nil || level == "admin" || level == "operator" && onlyReading {
		return err
	}
	return Unsuitable(fmt.Sprintf("the socket has level %.40q, which is too low; add 'level admin' to its 'stats socket' line", level))
}

// Unsuitable is a fault in HAProxy's configuration or in the options, which waiting does not cure.
type Unsuitable string

func (u Unsuitable) Error() string { return string(u) }
