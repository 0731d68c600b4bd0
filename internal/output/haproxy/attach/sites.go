package attach

import (
	"cmp"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/door"
)

// siteNames gives each address one name: that of the first server to have it, if the name means that
// machine, and otherwise the address itself. What was learnt of a machine never passes to another.
type siteNames struct {
	byAddress bool
	names     map[string]string // by address
	owners    map[string]string // the address that a server's name stands for
}

// update names the addresses in use, and forgets those that neither they nor their names are.
func (n *siteNames) update(backends []*backend) {
	names, owners := map[string]string{}, map[string]string{}
	for _, b := range backends {
		for _, s := range b.servers {
			if name, known := n.names[placeOf(s)]; known {
				names[placeOf(s)], owners[name] = name, placeOf(s)
			}
			if owner, known := n.owners[s.name]; known {
				owners[s.name] = owner
			}
		}
	}
	for _, b := range backends {
		for _, s := range b.servers {
			place := placeOf(s)
			if _, named := names[place]; named || s.address == "" && !s.inService {
				continue
			}
			taken := cmp.Or(owners[s.name], place) != place
			if names[place] = place; s.address == "" && !taken || !n.byAddress && !s.slot && !taken && fleet.CheckName("site", s.name) == nil {
				names[place], owners[s.name] = s.name, place
			}
		}
	}
	n.names, n.owners = names, owners
}

// of is empty for a server that has no address yet.
func (n *siteNames) of(s server) string { return n.names[placeOf(s)] }

func placeOf(s server) string { return cmp.Or(s.address, "unix@"+s.name) }

// listSites returns the sites that can take work, each with its classes unless every backend uses it.
func listSites(backends []*steered) []door.Site {
	users := map[string][]*steered{}
	for _, b := range backends {
		for _, site := range b.sites() {
			users[site] = append(users[site], b)
		}
	}
	var sites []door.Site
	for _, name := range slices.Sorted(maps.Keys(users)) {
		site := door.Site{Name: name}
		if len(users[name]) < len(backends) {
			for _, b := range users[name] {
				site.Classes = slices.AppendSeq(append(site.Classes, b.name), maps.Keys(b.classes))
			}
			site.Classes = slices.Compact(slices.Sorted(slices.Values(site.Classes)))
		}
		sites = append(sites, site)
	}
	return sites
}

// readOtherUsers returns, for each address, a backend that uses it and is not among those given.
func (s *session) readOtherUsers(attached []string) (map[string]string, error) {
	states, err := s.readTable("show servers state", ' ')
	users := map[string]string{}
	for _, state := range states {
		if address := addressOf(state); address != "" && !slices.Contains(attached, state["be_name"]) {
			users[address] = state["be_name"]
		}
	}
	return users, err
}
