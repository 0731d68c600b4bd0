package main

import (
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/render/termtext"
)

// explainRefusal gives the error of a what-if or sizing query line by line, with its exit status. Nil stays nil.
func explainRefusal(server string, err error) error {
	if err == nil {
		return nil
	}
	lines := strings.Split(status.Convert(err).Message(), "\n")
	for i, line := range lines {
		lines[i] = termtext.Safe(line)
	}
	explained := fmt.Errorf("optimizer at %s: %s", server, strings.Join(lines, "\n"))
	if status.Code(err) == codes.InvalidArgument {
		return badInput(explained)
	}
	return explained
}
