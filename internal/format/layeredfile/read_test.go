package layeredfile_test

import (
	"errors"
	"math"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/layeredfile"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/mva/layered"
)

var formats = []string{"lqn", "lqnx", "yaml"}

func sample(tb testing.TB, format string) string {
	tb.Helper()
	data, err := layeredfile.Load("testdata/all." + format)
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

func TestFormatsAgreeHoweverSaved(t *testing.T) {
	want, err := layeredfile.Read("all.yaml", []byte(sample(t, "yaml")))
	if err != nil {
		t.Fatal(err)
	}
	savings := map[string]func(string) string{
		"as it is":    func(text string) string { return text },
		"on Windows":  func(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") },
		"on old Macs": func(text string) string { return strings.ReplaceAll(text, "\n", "\r") },
		"in Latin-1":  strings.NewReplacer("A comment", "Caf\xe9", "solved before", "d\xe9j\xe0").Replace,
		"in UTF-16": func(text string) string {
			encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
			return encoded
		},
		"with the thesis's fans": strings.NewReplacer("O users web 2", "", "I web store 2", "", "M page", "o visit page 2 -1 i page fetch 2 -1 M page").Replace,
		"with fans on calls":     strings.NewReplacer(`<fan-in source="web" value="2"/>`, "", `dest="fetch"`, `dest="fetch" fanin="2" fanout="1"`).Replace,
	}
	for _, format := range formats {
		for how, save := range savings {
			for _, name := range []string{"all." + format, "all.txt"} {
				if got, err := layeredfile.Read(name, []byte(save(sample(t, format)))); err != nil || !proto.Equal(got, want) {
					t.Errorf("%s as %s, %s: %v\n%v", format, name, how, err, got)
				}
			}
		}
	}
}

func TestMistakesHaveNameAndLine(t *testing.T) {
	for _, c := range []struct{ format, old, new, want string }{
		{"lqn", "M page 0.5 -1", "z page fetch 1 -1", `:27: not supported: asynchronous calls ("z")`},
		{"lqn", "M page 0.5 -1", "F page fetch 1 -1", ":27: not supported: forwarding"},
		{"lqn", "M page 0.5 -1", "a page 0.5", ":27: not supported: open arrivals"},
		{"lqn", "M page 0.5 -1", "A page start", ":27: not supported: activity graphs"},
		{"lqn", "M page 0.5 -1", "P page", ":27: not supported: semaphores"},
		{"lqn", "0.01 -1\n-1", "0.01 -1\n-1\nA web", ":33: not supported: activity graphs"},
		{"lqn", "0.01 -1\n-1", "0.01 -1\n-1\nR 0 $x -1", ":33: not supported: variables and scripts"},
		{"lqn", "p back f", "p back h", ":10: not supported: priority scheduling"},
		{"lqn", "p back f", "p back r", ":10: not supported: random scheduling"},
		{"lqn", "p back f", "p back f d back front 1", ":10: not supported: delays between processors"},
		{"lqn", "T 99", "U 1 g grp 0.5 back -1 T 99", ":13: not supported: fair-share groups"},
		{"lqn", "t store i", "t store W", ":16: not supported: read-write locks"},
		{"lqn", "t users r", "t users b", ":14: not supported: bursty"},
		{"lqn", "m 8", "m 8 q 5", ":15: not supported: bounded queues"},
		{"lqn", "m 8", "m $threads", `:15: not supported: variables and scripts of SPEX and LQX ("$threads")`},
		{"lqn", "m 8", "m 8 %u $busy", ":15: not supported: variables"},
		{"lqn", "mva=schweitzer", "processor-scheduling=ps", ":2: not supported: pragmas"},
		{"lqn", "m 8", "m 2.5", ":15: a number of threads must be a whole number"},
		{"lqn", "s image .005", "s image 0,005", `:29: a phase's value must be a number that is not negative, not "0,005"`},
		{"lqn", "s image .005", "s image 1 2 3 4", ":29: expected -1 after the values of at most three phases"},
		{"lqn", "s image", "s page", `:29: the s line of entry "page" is already given on line 23`},
		{"lqn", "s image", "s imago", `:29: entry "imago" belongs to no task`},
		{"lqn", "y page fetch", "y page fitch", `:26: entry "page" calls unknown entry "fitch"`},
		{"lqn", "I web store 2", "I web store 3", `:18: inconsistent fan-in: 2 replicas of "web" times a fan-out of 1 is not 1 replicas of "store" times a fan-in of 3`},
		{"lqn", "I web store 2", "", ":26: inconsistent fan-in"},
		{"lqn", "Z fetch 0.01", "y fetch image 1", `:31: call cycle: "web" -> "store" -> "web"`},
		{"lqn", "0.01 -1\n-1", "0.01 -1", ":31: the file ends where"},
		{"lqnx", `<synch-call dest="image"`, `<asynch-call dest="image"`, `:14: not supported: asynchronous calls ("asynch-call")`},
		{"lqnx", `name="image" type`, `name="image" open-arrival-rate="2" type`, ":35: not supported: open arrivals"},
		{"lqnx", `queue-length="0"`, `queue-length="4"`, ":22: not supported: bounded queues"},
		{"lqnx", `scheduling="ps"`, `scheduling="cfs"`, ":20: not supported: fair-share groups"},
		{"lqnx", `<fan-in`, `<task-activities><precedence/></task-activities><fan-in`, ":42: not supported: activity graphs"},
		{"lqnx", `</lqn-model>`, `<lqx>solve();</lqx></lqn-model>`, ":48: not supported: variables and scripts"},
		{"lqnx", `multiplicity="8"`, `multiplicity="$n"`, ":22: not supported: variables and scripts"},
		{"lqnx", `multiplicity="8"`, `multiplicty="8"`, `:22: unknown attribute "multiplicty" of task`},
		{"lqnx", `<fan-in`, `<fan-on`, `:42: unknown element "fan-on" in task`},
		{"lqnx", `phase="3"`, `phase="1"`, ":26: phase 1 is already given on line 25"},
		{"lqnx", `source="web" value="2"`, `source="web" value="4"`, ":42: inconsistent fan-in"},
		{"lqnx", `</lqn-model>`, ``, ":49: not well-formed XML"},
		{"yaml", "fetch: 0.25", "fitch: 0.25", `:21: tasks[1].entries[0].phases[1].calls["fitch"]: entry "page" calls unknown entry`},
		{"yaml", "threads: 8", "threads: 0", ":15: tasks[1].threads: must be at least 1"},
		{"yaml", "unlimited: true", "unlimited: true\n    threads: 2", ":27: tasks[2].threads: a task has only one of"},
		{"yaml", "fan_in: {web: 2}", "fan_in: {web: 1}", `:27: tasks[2].fan_in["web"]: inconsistent fan-in`},
	} {
		_, err := layeredfile.Read("m", []byte(strings.Replace(sample(t, c.format), c.old, c.new, 1)))
		if err == nil || !strings.Contains(err.Error(), "m"+c.want) {
			t.Errorf("%s with %q gives %v, want %s", c.format, c.new, err, c.want)
		}
	}
}

func TestFleetsAreToldApart(t *testing.T) {
	for _, text := range []string{"# P 0\nsites: [oops", `{"classes": [], "sites": []}`} {
		if _, err := layeredfile.Read("m", []byte(text)); !errors.Is(err, layeredfile.ErrFleet) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

// FuzzRead holds whatever is accepted to be a model that survives a trip through YAML and has finite results.
func FuzzRead(f *testing.F) {
	for _, format := range formats {
		f.Add(sample(f, format))
	}
	f.Fuzz(func(t *testing.T, text string) {
		m, err := layeredfile.Read("m", []byte(text))
		if err != nil {
			return
		}
		written, err := schemafile.YAML(m)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := layeredfile.Read("m.yaml", written); err != nil || !proto.Equal(again, m) {
			t.Fatalf("%v\n%s", err, written)
		}
		solution, err := layered.Solve(t.Context(), layereddef.Model(m), layered.Options{MaxIterations: 50})
		if err != nil {
			return
		}
		for _, task := range solution.Tasks {
			if sum := task.Throughput + task.Busy + task.Wait; math.IsNaN(sum) || math.IsInf(sum, 0) {
				t.Fatalf("%+v", task)
			}
		}
	})
}
