// Package architecture holds the tests of the project's shape: who may import whom.
package architecture

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/sluice-lb/sluice/"

var (
	grpcAndEtcd = []string{"google.golang.org/grpc/...", "go.etcd.io/..."}
	shipped     = []string{"agent/...", "clientauth/...", "cmd/...", "flowdev/...", "model/...", "mva/...", "optimizer/...", "routing/...", "sizing/..."}
)

// A rule's patterns are import paths, less the module's, in which "/..." also matches all below.
type rule struct {
	from, to []string
	// direct rules look only at a package's own imports.
	direct bool
	reason string
}

var rules = []rule{
	{
		from: []string{"internal/control/...", "model/...", "sizing/...", "mva/...", "flowdev/...", "internal/fleet/...", "internal/numeric/..."},
		to:   grpcAndEtcd, reason: "the mathematics and the control loop must run in a simulator, a query or a user's program, with no server",
	},
	{
		from: []string{"internal/control/..."}, to: []string{"os/...", "net/..."}, direct: true,
		reason: "the control loop does no I/O, so that the same reports always give the same tables",
	},
	{
		from: []string{"flowdev/...", "mva/..."}, to: []string{"proto/...", "google.golang.org/protobuf/..."},
		reason: "the kernels take plain numbers, so that the model file can change without them",
	},
	{
		from: []string{"agent/..."}, to: []string{"go.etcd.io/..."},
		reason: "every service that measures itself links the agent, which speaks only to the optimizer",
	},
	{
		from: []string{"routing/..."}, to: []string{"model/...", "internal/control/..."},
		reason: "a scheduler follows the table, and must not link the solver",
	},
	{
		from: shipped, to: []string{"internal/testkit/...", "tools/..."},
		reason: "the oracles must stay independent of what they judge, and out of the binary",
	},
}

func matches(patterns []string, path string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		root, andBelow := strings.CutSuffix(pattern, "/...")
		return path == root || andBelow && strings.HasPrefix(path, root+"/")
	})
}

type imports struct{ direct, all []string }

func listPackages(t *testing.T) map[string]imports {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}}|{{join .Imports " "}}|{{join .Deps " "}}`, module+"...").Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	packages := map[string]imports{}
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, "")) {
		parts := strings.Split(line, "|")
		packages[parts[0]] = imports{strings.Fields(parts[1]), strings.Fields(parts[2])}
	}
	return packages
}

// outputRules keep each output, such as internal/output/xds, from importing another.
func outputRules(packages map[string]imports) (all []rule) {
	var outputs []string
	for path := range packages {
		if name, found := strings.CutPrefix(path, "internal/output/"); found && !strings.Contains(name, "/") {
			outputs = append(outputs, path+"/...")
		}
	}
	for i := range outputs {
		all = append(all, rule{
			from: outputs[i : i+1], to: slices.Concat(outputs[:i], outputs[i+1:]),
			reason: "an output knows one proxy, so that it can change or go without the others",
		})
	}
	return all
}

func TestImports(t *testing.T) {
	packages := listPackages(t)
	for _, r := range slices.Concat(rules, outputRules(packages)) {
		for _, pattern := range r.from {
			bound := false
			for path, imported := range packages {
				if !matches([]string{pattern}, path) {
					continue
				}
				bound = true
				reached := imported.all
				if r.direct {
					reached = imported.direct
				}
				if i := slices.IndexFunc(reached, func(other string) bool { return matches(r.to, other) }); i >= 0 {
					t.Errorf("%s reaches %s, but %s", path, reached[i], r.reason)
				}
			}
			if !bound {
				t.Errorf("a rule is about %s, and there is no such package", pattern)
			}
		}
	}
}
