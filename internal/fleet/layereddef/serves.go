package layereddef

import (
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// EntryFor names the entry that serves a task of a fleet's class: the one that names the task, or else the class alone.
func EntryFor(m *sluicev1.LayeredModel, class, task string) (entry string, found bool) {
	for _, t := range m.GetTasks() {
		for _, e := range t.GetEntries() {
			for _, work := range e.GetServes() {
				switch {
				case work.GetClass() != class:
				case work.GetTask() == task:
					return e.GetName(), true
				case work.GetTask() == "":
					entry, found = e.GetName(), true
				}
			}
		}
	}
	return entry, found
}
