package sitefile

import (
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/agent"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
)

// FuzzRead holds whatever is accepted to make an agent, and to survive a trip through YAML.
func FuzzRead(f *testing.F) {
	for _, name := range []string{"site.yaml", "site-measured.yaml"} {
		example, err := os.ReadFile("../../../examples/" + name)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(example)
	}
	f.Add([]byte(`{"site": {"name": "7", "background": [{"name": "b", "population": 1, "demands": {"0": -1}}]}, "classes": [{}]}`))
	path := filepath.Join(f.TempDir(), "site")
	f.Fuzz(func(t *testing.T, data []byte) {
		write := func(data []byte, err error) {
			if err != nil || os.WriteFile(path, data, 0o600) != nil {
				t.Fatal("cannot write the file:", err)
			}
		}
		write(data, nil)
		file, err := Read(path)
		if err != nil {
			return
		}
		if _, err := agent.New(file, agent.Options{}); err != nil {
			t.Fatal(err)
		}
		write(schemafile.YAML(file))
		if again, err := Read(path); err != nil || !proto.Equal(file, again) {
			t.Fatalf("%v reads back as %v, %v", file, again, err)
		}
	})
}
