package settings

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func newFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.String("data-dir", "default", "")
	flags.String("listen", "default", "")
	flags.Duration("interval", 0, "")
	flags.Bool("insecure", false, "")
	flags.Int("etcd-port", 0, "")
	flags.StringSlice("etcd", []string{"default"}, "")
	return flags
}

func ignoreNone(string) bool { return false }

func TestFlagsThenEnvironmentThenFile(t *testing.T) {
	flags := newFlags()
	environment := map[string]string{"SLUICE_LISTEN": "env", "SLUICE_DATA_DIR": "env", "SLUICE_INTERVAL": "", "SLUICE_ETCD_PORT": "tcp://192.0.2.1:2379"}
	if err := flags.Parse([]string{"--listen=flag", "--insecure=false"}); err != nil {
		t.Fatal(err)
	}
	if err := FromEnvironment(flags, func(name string) string { return environment[name] }); err != nil {
		t.Fatal(err)
	}
	if err := apply(flags, []byte("\uFEFFlisten: file\r\ndata_dir: file\r\ninterval: 2s\r\ninsecure: true\r\netcd: [a, b]\r\n"), ignoreNone); err != nil {
		t.Fatal(err)
	}
	var got string
	flags.VisitAll(func(flag *pflag.Flag) { got += fmt.Sprint(flag.Name, "=", flag.Value, " ") })
	if want := "data-dir=env etcd=[a,b] etcd-port=0 insecure=false interval=2s listen=flag "; got != want {
		t.Errorf("got %s", got)
	}
}

var mistakes = map[string]string{
	"\nlisen: a":                  `line 2: no setting is called "lisen"`,
	"listen: a\nlisten: b":        "line 2: repeats a name from line 1",
	"data-dir: a\ndata_dir: b":    "line 2: data-dir is set twice",
	"interval: 2":                 "line 1: interval: time: missing unit",
	"insecure: yes":               "want true or false",
	"listen:":                     "want one value",
	"listen: &a x\netcd: [*a]":    "line 2: want one value, and no alias",
	"- listen":                    "line 1: want NAME: VALUE",
	"listen: a\n---\ninterval: 1": "one YAML document",
	"listen: a\n  b: c":           "line 2: not valid YAML",
}

func TestMistakes(t *testing.T) {
	for text, want := range mistakes {
		if err := apply(newFlags(), []byte(text), ignoreNone); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzFile(f *testing.F) {
	for text := range mistakes {
		f.Add(text)
	}
	f.Add("---\nlisten: a\netcd:\n  - b\n---\n")
	f.Fuzz(func(t *testing.T, text string) {
		flags := newFlags()
		if err := flags.Set("listen", "flag"); err != nil {
			t.Fatal(err)
		}
		_ = apply(flags, []byte(text), ignoreNone)
		if got := flags.Lookup("listen").Value.String(); got != "flag" {
			t.Errorf("the file replaced a flag with %q", got)
		}
	})
}
