package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestTheLearnGuide runs the guide's commands as they are written, in a directory that has the examples.
func TestTheLearnGuide(t *testing.T) {
	if _, err := exec.LookPath("sh"); err != nil {
		t.Skip(err)
	}
	guide, err := os.ReadFile("../../docs/guides/learn.md")
	if err != nil {
		t.Fatal(err)
	}
	examples, err := filepath.Abs("../../examples")
	if err != nil {
		t.Fatal(err)
	}
	var commands strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(guide, -1) {
		commands.Write(block[1])
	}
	script := filepath.Join(t.TempDir(), "guide.txtar")
	text := "symlink examples -> '" + examples + `'
exec sh -e guide.sh
stderr '^web1 +2 '
stderr '^web2 +4 '
stdout '^weighted-least-conn '
stdout '^Feasible: rebalanced'
grep 'The model has the peak' peak.yaml
-- guide.sh --
` + commands.String()
	if err := os.WriteFile(script, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{Files: []string{script}})
}
