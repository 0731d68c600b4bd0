package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/routing"
)

type reverseProxyFlags struct {
	doorFlags
	listen string
	sites  []string
}

func newProxyCommand() *cobra.Command {
	var flags reverseProxyFlags
	command := &cobra.Command{
		Use:   "proxy",
		Short: "Balance HTTP requests over sites, and learn the sites from them",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return flags.run(command) },
	}
	command.Flags().StringVar(&flags.listen, "listen", "127.0.0.1:8080", "`address` at which to take requests")
	command.Flags().StringArrayVar(&flags.sites, "site", nil, "`NAME=HOST:PORT` of a site; may be repeated")
	flags.register(command)
	return command
}

func (f *reverseProxyFlags) run(command *cobra.Command) error {
	classes, err := f.classes()
	if err != nil {
		return err
	}
	addresses := map[string]string{}
	for _, site := range f.sites {
		name, address, _ := strings.Cut(site, "=")
		if !isHostPort(address) {
			return badInput(fmt.Errorf("--site %q: want NAME=HOST:PORT", site))
		}
		addresses[name] = address
	}
	picker := routing.NewPicker(f.origin, routing.PickerOptions{})
	picker.SetSites(slices.Collect(maps.Keys(addresses)))
	conn, release, err := f.connect(command, newLogger(command))
	if err != nil {
		return err
	}
	defer release()
	defer routing.WatchServer(conn, picker, routing.WatchOptions{}).Close()
	defer routing.ReportDoor(conn, picker, routing.ReportOptions{}).Close()
	server := &http.Server{Addr: f.listen, Handler: &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme = "http"
			r.Out = r.Out.WithContext(routing.WithJob(r.Out.Context(), routing.Job{Class: classes.Of(r.In.URL.Path)}))
		},
		Transport: &routing.Transport{
			Picker: picker, Address: func(site string) string { return addresses[site] },
			Base: &http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true},
		},
	}}
	context.AfterFunc(command.Context(), func() { _ = server.Close() })
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
