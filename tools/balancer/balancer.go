//go:build linux

// Package balancer starts the balancers that the tools compare: HAProxy, sluice proxy,
// and HAProxy with Sluice attached. Sluice is told nothing but addresses and paths.
package balancer

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"syscall"

	"github.com/sluice-lb/sluice/tools/harness"
)

// Server is a site as a balancer knows it.
type Server struct {
	Name, Address string
	// Options end its line in HAProxy's configuration.
	Options string
}

// Policy is the same timeouts and retries, in the words of each kind of balancer.
type Policy struct {
	HAProxy []string // lines of the defaults section
	Proxy   []string // flags
}

// Door is one balancer before a fleet. Each of its methods starts it in another way.
type Door struct {
	Group *harness.Group
	// Name is that of its files.
	Name, Listen string
	Servers      []Server
	Policy       Policy

	// Sluice is the binary, and Flags are any more for its command.
	Sluice string
	Flags  []string
	// Classes are served at /NAME.
	Classes []string
}

// HAProxyVersion fails if HAProxy is not installed.
func HAProxyVersion(ctx context.Context) (string, error) {
	banner, err := harness.Output(ctx, "haproxy", "-v")
	if err != nil {
		return "", fmt.Errorf("haproxy must be installed: %w", err)
	}
	return "HAProxy " + string(regexp.MustCompile(`\d+\.\d+[.\d]*`).Find(banner)), nil
}

// Backend is a section of HAProxy's configuration.
func Backend(name, balance string, servers []Server) string {
	text := fmt.Sprintf("backend %s\n balance %s\n", name, balance)
	for _, s := range servers {
		text += fmt.Sprintf(" server %s %s %s\n", s.Name, s.Address, s.Options)
	}
	return text
}

// OneBackend sends all requests to one backend, named all. It is a routing for [Door.HAProxy].
func OneBackend(balance string, servers []Server) string {
	return " default_backend all\n" + Backend("all", balance, servers)
}

// HAProxy starts HAProxy alone. The routing is the rest of the frontend, and then the backends.
func (d Door) HAProxy(routing string) error { return d.startHAProxy("", "", routing) }

// LeastConn starts HAProxy as it is usually run.
func (d Door) LeastConn() error { return d.HAProxy(OneBackend("leastconn", d.Servers)) }

func (d Door) startHAProxy(global, defaults, routing string) error {
	config := fmt.Sprintf("global\n nbthread 1\n maxconn 4000\n%sdefaults\n mode http\n%s %s\nfrontend door\n bind %s\n%s",
		global, defaults, strings.Join(d.Policy.HAProxy, "\n "), d.Listen, routing)
	if err := d.Group.Write(d.Name+".cfg", config); err != nil {
		return err
	}
	return d.Group.Add(d.Name+"-haproxy", "haproxy", "-db", "-f", d.Group.Path(d.Name+".cfg")).Start()
}

// Proxy starts sluice proxy.
func (d Door) Proxy() error {
	args := append([]string{"proxy", "--listen", d.Listen}, d.Policy.Proxy...)
	for _, s := range d.Servers {
		args = append(args, "--site", s.Name+"="+s.Address)
	}
	return d.addSluice(args).Start()
}

// Attach starts what LeastConn does, with a log and an admin socket, and attaches Sluice.
func (d Door) Attach() error { return d.attach(OneBackend("leastconn", d.Servers), "all") }

// AttachByClass is Attach with a backend for each class, so that each can have weights of its own.
func (d Door) AttachByClass() error {
	var rules, backends string
	for _, class := range d.Classes {
		rules += fmt.Sprintf(" use_backend %s if { path /%[1]s }\n", class)
		backends += Backend(class, "leastconn", d.Servers)
	}
	return d.attach(rules+backends, d.Classes...)
}

func (d Door) attach(routing string, backends ...string) error {
	log := harness.FreeAddress()
	_, port, _ := strings.Cut(d.Listen, ":")
	socket := d.Group.Path(port + ".sock") // A socket's path must be short.
	if err := d.startHAProxy(fmt.Sprintf(" stats socket %q level admin\n log %s local0\n", socket, log), " log global\n option httplog\n", routing); err != nil {
		return err
	}
	args := []string{"attach", "haproxy", "--socket", socket, "--log-listen", log}
	for _, backend := range backends {
		args = append(args, "--backend", backend)
	}
	attachment := d.addSluice(args)
	// If it were killed, its watchdog would outlive it, and write to the directory as that is removed.
	attachment.StopSignal = syscall.SIGTERM
	return attachment.Start()
}

func (d Door) addSluice(args []string) *harness.Process {
	for _, class := range d.Classes {
		args = append(args, "--class", class+"=/"+class)
	}
	return d.Group.Add(d.Name, append(append([]string{d.Sluice}, args...), d.Flags...)...)
}
