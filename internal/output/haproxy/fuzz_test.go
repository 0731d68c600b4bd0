package haproxy

import (
	"regexp"
	"testing"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	"github.com/sluice-lb/sluice/internal/output"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// FuzzAgentCheck holds every reply to one line that HAProxy understands, and any text to serve as a name.
func FuzzAgentCheck(f *testing.F) {
	for _, seed := range []string{"web fra fra\n", "web fra new:20york\r\n", "web : :2", "down\n0%", "", "\xff \x00 :zz"} {
		f.Add(seed)
	}
	form := regexp.MustCompile(`^(up (0|256)%|# [a-zA-Z ]+)\n$`)
	f.Fuzz(func(t *testing.T, text string) {
		var checks Checks
		_ = checks.Update(&sluicev1.Table{Routing: []*sluicev1.Row{{Class: "web", Origin: "fra", Weights: map[string]float64{text: 1}}}}, output.Fleet{})
		if reply := checks.reply(text); !form.MatchString(reply) {
			t.Errorf("the reply is %q", reply)
		}
		if reply := checks.reply("web fra " + proxyname.Encode(text) + "\n"); text != "" && reply != "up 256%\n" {
			t.Errorf("for a site of that name, the reply is %q", reply)
		}
	})
}
