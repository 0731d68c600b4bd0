package layereddef

import (
	"fmt"
	"html"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/mva/layered"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Threads gives the size of a task's pool in words.
func Threads(task layered.Task) string {
	if task.Threads == layered.Unlimited {
		return "unlimited"
	}
	return strconv.Itoa(max(1, task.Threads))
}

// Cores gives the size of a processor in words.
func Cores(processor layered.Processor) string {
	if processor.Scheduling == layered.Delay {
		return "unlimited"
	}
	return strconv.Itoa(max(1, processor.Cores))
}

// Dot draws the call graph in the language of Graphviz. A task is a box of its entries and a processor
// an ellipse. The bottleneck is red. Nodes are numbered, so users' names appear only as escaped labels.
func Dot(m *layered.Model, analysis *sluicev1.LayeredAnalysis) string {
	var b strings.Builder
	b.WriteString("digraph calls {\n  node [fontname=Helvetica, fontsize=11]\n  edge [fontname=Helvetica, fontsize=9]\n")
	fill := func(kind sluicev1.LayeredBottleneck_Kind, name string) string {
		if bottleneck := analysis.GetBottleneck(); bottleneck.GetKind() == kind && bottleneck.GetName() == name {
			return "#f4a6a0"
		}
		return "#eeeeee"
	}
	hosts, ports, owners := map[string]int{}, map[string]string{}, map[string]string{}
	for p, processor := range m.Processors {
		hosts[processor.Name] = p
		fmt.Fprintf(&b, "  p%d [style=filled, fillcolor=%q, label=<%s>]\n", p, fill(sluicev1.LayeredBottleneck_KIND_HARDWARE, processor.Name),
			caption(processor.Name, processor.Replicas, "cores: "+Cores(processor), analysis.GetProcessors()[processor.Name].Utilization))
	}
	for t, task := range m.Tasks {
		var cells strings.Builder
		for e, entry := range task.Entries {
			ports[entry.Name], owners[entry.Name] = fmt.Sprintf("t%d:e%d", t, e), task.Name
			fmt.Fprintf(&cells, `<td port="e%d">%s</td>`, e, label(entry.Name))
		}
		fmt.Fprintf(&b, `  t%d [shape=plain, label=<<table border="0" cellborder="1" cellspacing="0"><tr>%s</tr><tr><td colspan="%d" bgcolor=%q>%s</td></tr></table>>]`+"\n",
			t, &cells, len(task.Entries), fill(sluicev1.LayeredBottleneck_KIND_SOFTWARE, task.Name),
			caption(task.Name, task.Replicas, "threads: "+Threads(task), analysis.GetTasks()[task.Name].Utilization))
		fmt.Fprintf(&b, "  t%d -> p%d [style=dotted, arrowhead=none]\n", t, hosts[task.Processor])
	}
	for _, task := range m.Tasks {
		for _, entry := range task.Entries {
			for i, phase := range entry.Phases {
				for _, call := range phase.Calls {
					fmt.Fprintf(&b, "  %s -> %s [label=%q]\n", ports[entry.Name], ports[call.Entry], callLabel(call, i, task.FanOut[owners[call.Entry]]))
				}
			}
		}
	}
	b.WriteString("}\n")
	return b.String()
}

// label doubles backslashes, since Graphviz expands \N and its like even in an HTML label.
func label(name string) string {
	return html.EscapeString(strings.ReplaceAll(termtext.Safe(name), `\`, `\\`))
}

func caption(name string, replicas int, size string, utilization *float64) string {
	text := "<b>" + label(name) + "</b>"
	if replicas > 1 {
		text += fmt.Sprintf(" × %d", replicas)
	}
	text += "<br/>" + size
	if utilization != nil {
		text += fmt.Sprintf(", %.0f%% busy", 100**utilization)
	}
	return text
}

func callLabel(call layered.Call, phase, fanOut int) string {
	text := fmt.Sprintf(" %.4g", call.Mean)
	if fanOut > 1 {
		text += fmt.Sprintf(" to each of %d", fanOut)
	}
	if phase > 0 {
		text += fmt.Sprintf(" in phase %d", phase+1)
	}
	return text
}
