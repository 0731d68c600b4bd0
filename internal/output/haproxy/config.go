package haproxy

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// backendPrefix and the encoded class make a backend's name.
const backendPrefix = "sluice."

// awaitWeights holds a new process's first requests until its first agent checks have been answered.
// Until then it weighs all servers equally, drained or not.
const awaitWeights = `    # After a start or a reload, wait for the weights.
    tcp-request inspect-delay 100ms
    tcp-request content accept if { date(0,ms),sub(proc.sluice_started) -m int 0:500 } WAIT_END
`

// ConfigOptions say which HAProxy a configuration is for.
type ConfigOptions struct {
	// Origin is the site at which this HAProxy takes requests in.
	Origin string
	// Agent is the HOST:PORT at which the optimizer answers agent checks.
	Agent string
	// Balance is "roundrobin" or "leastconn". Static algorithms cannot follow weights.
	Balance string
	// BackendsOnly leaves out the sections that Bind and StatsSocket go into.
	BackendsOnly bool
	// Bind is the frontend's HOST:PORT.
	Bind string
	// StatsSocket is the path at which HAProxy offers its counters. Empty means nowhere.
	StatsSocket string
}

var plainPath = regexp.MustCompile(`^/[\w./@+-]+$`)

func (o ConfigOptions) check(model *sluicev1.Model) error {
	if _, _, err := proxyname.SplitEndpoint(o.Agent); err != nil {
		return fmt.Errorf("agent address %q: %w", o.Agent, err)
	}
	if _, _, err := proxyname.SplitEndpoint(o.Bind); err != nil && !o.BackendsOnly {
		return fmt.Errorf("bind address %q: %w", o.Bind, err)
	}
	if o.Balance != "roundrobin" && o.Balance != "leastconn" {
		return fmt.Errorf("balance %q: want roundrobin or leastconn", o.Balance)
	}
	if o.StatsSocket != "" && !plainPath.MatchString(o.StatsSocket) {
		return fmt.Errorf("stats socket %q: want an absolute path with no spaces or quotes", o.StatsSocket)
	}
	var names []string
	for _, site := range model.GetSites() {
		names = append(names, site.GetName())
	}
	if !slices.Contains(names, o.Origin) {
		return fmt.Errorf("origin %q is not among the model's sites, %.200q", o.Origin, names[:min(len(names), 20)])
	}
	return nil
}

// Config writes a configuration with a backend for each class that has no tasks. The model may be partial.
func Config(model *sluicev1.Model, options ConfigOptions) (string, error) {
	if err := options.check(model); err != nil {
		return "", err
	}
	var backends strings.Builder
	var classes []string
	for _, class := range model.GetClasses() {
		name := proxyname.Encode(class.GetName())
		if len(class.GetTasks()) > 0 {
			fmt.Fprintf(&backends, "\n# Class %s has tasks, which HAProxy cannot route.\n", name)
			continue
		}
		if err := writeBackend(&backends, model, class, options); err != nil {
			return "", err
		}
		classes = append(classes, name)
	}
	if classes == nil {
		return "", errors.New("the model lists no class without tasks; a class needs only its name")
	}
	if options.BackendsOnly {
		return strings.TrimPrefix(backends.String(), "\n"), nil
	}
	return preamble(classes, options) + backends.String(), nil
}

func preamble(classes []string, options ConfigOptions) string {
	var out strings.Builder
	out.WriteString("global\n    max-spread-checks 1ms\n    set-var proc.sluice_started date(0,ms)\n")
	if options.StatsSocket != "" {
		fmt.Fprintf(&out, "    stats socket %s mode 660 level user\n", options.StatsSocket)
	}
	out.WriteString("\ndefaults\n    mode http\n    timeout connect 5s\n    timeout client 60s\n    timeout server 60s\n")
	fmt.Fprintf(&out, "\nfrontend sluice\n    bind %s\n%s", options.Bind, awaitWeights)
	if len(classes) > 1 {
		out.WriteString("    # Replace these rules with whatever tells your classes apart.\n")
	}
	for _, class := range classes[1:] {
		fmt.Fprintf(&out, "    use_backend %s%s if { path /%[2]s } || { path_beg /%[2]s/ }\n", backendPrefix, class)
	}
	fmt.Fprintf(&out, "    default_backend %s%s\n", backendPrefix, classes[0])
	return out.String()
}

func writeBackend(out *strings.Builder, model *sluicev1.Model, class *sluicev1.Class, options ConfigOptions) error {
	name := proxyname.Encode(class.GetName())
	agentHost, agentPort, _ := proxyname.SplitEndpoint(options.Agent)
	var servers, spares strings.Builder
	for _, site := range model.GetSites() {
		if !mayRun(class, site) {
			continue
		}
		siteName := proxyname.Encode(site.GetName())
		if len(site.GetEndpoints()) == 0 && len(site.GetResources()) > 0 {
			return fmt.Errorf("site %q can run class %q but has no endpoints; add such as endpoints: [\"127.0.0.1:8081\"]", site.GetName(), class.GetName())
		} else if len(site.GetEndpoints()) == 0 && site.GetName() != options.Origin {
			fmt.Fprintf(out, "\n# Site %s has no endpoints in the model, so it is left out of this backend.", siteName)
		}
		for i, endpoint := range site.GetEndpoints() {
			host, port, err := proxyname.SplitEndpoint(endpoint)
			if err != nil {
				return fmt.Errorf("endpoint %q: %w", endpoint, err)
			}
			// No encoded name holds "::".
			server, address := siteName, net.JoinHostPort(host, strconv.Itoa(int(port)))
			if i > 0 {
				server += "::" + strconv.Itoa(i+1)
			}
			fmt.Fprintf(&servers, "    server %s %s weight %d check agent-check agent-send \"%s %s %s\\n\"\n",
				server, address, configuredWeight, name, proxyname.Encode(options.Origin), siteName)
			fmt.Fprintf(&spares, "    server %s::spare %s backup track %[1]s\n", server, address)
		}
	}
	if servers.Len() == 0 {
		return fmt.Errorf("no site that can run class %q has endpoints", class.GetName())
	}
	fmt.Fprintf(out, "\nbackend %s%s\n    balance %s\n    option redispatch 1\n    default-server init-addr last,libc,none agent-addr %s agent-port %d agent-inter 1s\n%s",
		backendPrefix, name, options.Balance, agentHost, agentPort, &servers)
	fmt.Fprintf(out, "    # For when every server that has a weight is down.\n    option allbackups\n%s", &spares)
	return nil
}

// mayRun leaves to the agents what a partial model does not declare.
func mayRun(class *sluicev1.Class, site *sluicev1.Site) bool {
	if len(class.GetDemands()) == 0 {
		return true
	}
	_, matched := fleet.MostSpecific(class.GetDemands(), site)
	_, equipped := fleet.DemandsAt(class.GetDemands(), site)
	return equipped || matched && len(site.GetResources()) == 0
}
