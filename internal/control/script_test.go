package control

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var rewriteScripts = flag.Bool("rewrite-scripts", false, "write the loop's answers into its scripts; review the diff")

// TestScripts plays the scenarios in testdata. A script is paragraphs, each some commands, a line of
// four dashes, and what they print. Lines that start with # are comments. The commands are:
//
//	model YAML        start an optimizer, with 3 s ramps and no probes; it inherits the table
//	agent REPORT      have a site's agent send this, in protobuf's text format, every second
//	silence SITE      stop that agent
//	override REQUEST  make an operator's change
//	run SECONDS       play that long, and print each table
//	stopgap           let the agents report, and publish a stopgap in place of a round
//	warnings          print their codes and sites
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatal("no scripts", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			p := &player{t: t, agents: map[string]*sluicev1.ReportRequest{}, overrides: &sluicev1.Overrides{}}
			p.check(err)
			paragraphs := strings.Split(strings.TrimSpace(string(text)), "\n\n")
			for i, paragraph := range paragraphs {
				commands, _, _ := strings.Cut(paragraph, "\n----")
				if paragraphs[i] = commands + "\n----" + p.play(commands); paragraphs[i] != paragraph && !*rewriteScripts {
					t.Fatalf("got:\n%s\n\nwant:\n%s", paragraphs[i], paragraph)
				}
			}
			if *rewriteScripts {
				p.check(os.WriteFile(file, []byte(strings.Join(paragraphs, "\n\n")+"\n"), 0o600))
			}
		})
	}
}

type player struct {
	t         *testing.T
	core      *Core
	second    int64
	agents    map[string]*sluicev1.ReportRequest
	overrides *sluicev1.Overrides
	table     *sluicev1.Table
	output    strings.Builder
}

func (p *player) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *player) now() time.Time { return time.Unix(1e9+p.second, 0) }

func (p *player) parse(text string, into proto.Message) {
	p.check(prototext.Unmarshal([]byte(text), into))
}

func (p *player) play(commands string) string {
	p.output.Reset()
	for line := range strings.SplitSeq(commands, "\n") {
		switch command, rest, _ := strings.Cut(line, " "); command {
		case "#":
		case "model":
			p.core = New(readModel(p.t, rest), Options{Ramp: 3 * time.Second, ProbeShare: -1})
			p.core.Published(p.table)
			p.core.SetOverrides(p.overrides)
		case "agent":
			report := &sluicev1.ReportRequest{}
			p.parse(rest+" window: 1", report)
			p.agents[report.GetSite().GetName()] = report
		case "silence":
			delete(p.agents, rest)
		case "override":
			request := &sluicev1.OverrideRequest{}
			p.parse(rest, request)
			p.check(p.core.Edit(p.overrides, request))
			p.core.SetOverrides(p.overrides)
		case "run":
			p.run(rest)
		case "stopgap":
			p.tick()
			p.publish(p.core.Stopgap(p.now(), p.table))
		case "warnings":
			for _, warning := range p.core.Status(p.now()).GetWarnings() {
				p.output.WriteString("\n" + strings.TrimSpace(warning.GetCode()+" "+warning.GetSite()))
			}
		default:
			p.t.Fatalf("unknown command %q", line)
		}
	}
	return p.output.String()
}

func (p *player) run(seconds string) {
	span, err := time.ParseDuration(seconds + "s")
	p.check(err)
	for range span / time.Second {
		p.tick()
		table, _ := p.core.Step(p.t.Context(), p.now(), nil)
		p.publish(table)
	}
}

func (p *player) tick() {
	p.second++
	for _, site := range slices.Sorted(maps.Keys(p.agents)) {
		p.check(p.core.Report(p.now(), p.agents[site]))
	}
}

func (p *player) publish(table *sluicev1.Table) {
	if table == nil {
		return
	}
	p.table = table
	p.core.Published(table)
	fmt.Fprintf(&p.output, "\n%d s: %s", p.second, table.GetReason())
	for _, row := range table.GetRouting() {
		fmt.Fprintf(&p.output, "\n  %s from %s:", row.GetClass(), row.GetFrom())
		for _, site := range slices.Sorted(maps.Keys(row.GetWeights())) {
			fmt.Fprintf(&p.output, " %s %.0f%%", site, 100*row.GetWeights()[site])
		}
	}
}
