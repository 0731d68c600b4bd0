package main

import (
	"cmp"
	"slices"

	"github.com/spf13/cobra"
)

const whereToStart = `Sluice works out what share of each kind of work each site should get, and steers traffic that way.

Where to start:
  sluice demo                 see it work on this machine
  sluice learn access.log     learn a model of your service from its log
  sluice proxy --help         put it before your service
  sluice attach --help        or let it steer the balancer that you have`

// tasks are the headings of the help, each with its commands in the order in which they are needed.
var tasks = []struct {
	title    string
	commands []string
}{
	{"Try it:", []string{"demo", "learn"}},
	{"Balance traffic:", []string{"proxy", "attach", "serve", "agent", "haproxy-config", "haproxy-report"}},
	{"See what a running optimizer is doing:", []string{"status", "routes", "pick", "history", "advice", "export"}},
	{"Overrule it:", []string{"drain", "undrain", "pin", "unpin", "freeze", "unfreeze", "rollback", "advise-only", "forget"}},
	{"Keep its state safe:", []string{"backup", "restore"}},
	{"Plan with a model:", []string{"solve", "whatif", "size", "analyze", "simulate", "compare"}},
}

func init() { cobra.EnableCommandSorting = false }

// groupByTask orders the help. Commands of no task come last, under cobra's own heading.
func groupByTask(root *cobra.Command) {
	root.Long = whereToStart
	commands := slices.Clone(root.Commands())
	place := map[string]int{}
	for _, task := range tasks {
		root.AddGroup(&cobra.Group{ID: task.title, Title: task.title})
		for _, command := range commands {
			if i := slices.Index(task.commands, command.Name()); i >= 0 {
				command.GroupID, place[command.Name()] = task.title, i
			}
		}
	}
	slices.SortStableFunc(commands, func(a, b *cobra.Command) int { return cmp.Compare(place[a.Name()], place[b.Name()]) })
	root.RemoveCommand(commands...)
	root.AddCommand(commands...)
}
