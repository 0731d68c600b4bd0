package control

import (
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// renameServed returns the site with each class that its layered entries serve replaced by any number of names.
func renameServed(site *sluicev1.Site, names func(class string) []string) *sluicev1.Site {
	if site.GetLayered() == nil {
		return site
	}
	site = proto.CloneOf(site)
	for _, task := range site.GetLayered().GetTasks() {
		for _, entry := range task.GetEntries() {
			served := entry.GetServes()
			entry.Serves = nil
			for _, work := range served {
				for _, name := range names(work.GetClass()) {
					renamed := &sluicev1.LayeredWork{Class: name}
					if name == work.GetClass() {
						renamed.Task = work.GetTask()
					}
					entry.Serves = append(entry.Serves, renamed)
				}
			}
		}
	}
	return site
}
