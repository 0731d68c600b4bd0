package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/measure/accesslog"
	"github.com/sluice-lb/sluice/internal/measure/offline"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const standardInput = "-"

type learnFlags struct {
	workFlags
	backends, fields           []string
	rates, nginxFormat, report string
	clocksDiffer, json         bool
}

func newLearnCommand() *cobra.Command {
	var flags learnFlags
	command := &cobra.Command{
		Use:   "learn LOG...",
		Short: "Learn a model of the fleet from its balancers' access logs",
		Long: `Learn each server's concurrency and service times from access logs, and print a model that solve, whatif, size and compare read.

A log may be HAProxy's, nginx's, Envoy's or CSV, plain or gzipped. With no LOG, or with -, standard input is read.
Give the logs of all the balancers that share the servers.`,
		Example: "  sluice learn examples/shop.log.gz --class search=/search --class report=/report > fleet.yaml",
		RunE: func(command *cobra.Command, paths []string) error {
			options, err := flags.options()
			if err != nil {
				return err
			}
			if paths, err = flags.logPaths(paths); err != nil {
				return err
			}
			m, report, err := learnFrom(command.Context(), paths, command.InOrStdin(), options)
			if _, isInput := errors.AsType[offline.InputError](err); isInput {
				return badInput(err)
			} else if err != nil {
				return err
			}
			return errors.Join(printLearnt(command.OutOrStdout(), command.ErrOrStderr(), m, report, flags.json), flags.writeReport(report))
		},
	}
	flags.register(command)
	set := command.Flags()
	set.StringArrayVar(&flags.backends, "backend", nil, "learn only the backend or cluster of this `name`; may be repeated")
	set.StringVar(&flags.rates, "rates", "mean", "`which` arrival rates the model gets: the logs' mean, or their peak")
	set.BoolVar(&flags.clocksDiffer, "clocks-differ", false, "the logs come from machines whose clocks may be a tenth of a second or more apart")
	set.StringArrayVar(&flags.fields, "field", nil, "`MEANING=NAME`: what a field of JSON or CSV is, such as duration_ms=lat; may be repeated")
	set.StringVar(&flags.nginxFormat, "nginx-format", "", "nginx's log_format `text`, for a layout that is not found by itself")
	set.StringVar(&flags.report, "report", "", "also write the fit, the uncertainties and the counts of skipped lines to this `file`, as JSON")
	set.BoolVar(&flags.json, "json", false, "print the model as one JSON object")
	return command
}

func (f *learnFlags) options() (offline.Options, error) {
	options := offline.Options{Origin: f.origin, Backends: f.backends, Peak: f.rates == "peak", ClocksDiffer: f.clocksDiffer}
	var err error
	if options.Classes, err = f.classes(); err != nil {
		return options, err
	}
	for _, rule := range f.rules {
		name, _, _ := strings.Cut(rule, "=")
		options.ClassNames = append(options.ClassNames, name)
	}
	if f.rates != "mean" && !options.Peak {
		return options, badInput(fmt.Errorf("--rates %q: want mean or peak", f.rates))
	}
	if options.Log.Fields, err = accesslog.ParseFields(f.fields); err != nil {
		return options, badInput(fmt.Errorf("--field %w", err))
	}
	if options.Log.Template, err = accesslog.ParseTemplate(f.nginxFormat); err != nil {
		return options, badInput(fmt.Errorf("--nginx-format: %w", err))
	}
	return options, nil
}

// logPaths finds what is wrong with the files before the first long one is read.
func (f *learnFlags) logPaths(paths []string) ([]string, error) {
	if len(paths) == 0 {
		if isDevice(os.Stdin) {
			return nil, badInput(errors.New("name a log, or pipe one in"))
		}
		return []string{standardInput}, nil
	}
	report, _ := os.Stat(f.report)
	for _, path := range slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return path == standardInput }) {
		switch info, err := os.Stat(path); {
		case err != nil:
			return nil, badInput(err)
		case info.IsDir():
			return nil, badInput(fmt.Errorf("%q is a directory; name the logs in it", path))
		case os.SameFile(info, report):
			return nil, badInput(fmt.Errorf("--report %q would overwrite a log", f.report))
		}
	}
	return paths, nil
}

func isDevice(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

func learnFrom(ctx context.Context, paths []string, stdin io.Reader, options offline.Options) (*sluicev1.Model, *offline.Report, error) {
	study := offline.New(options)
	defer study.Close()
	read := func(path string) error {
		if path == standardInput {
			return study.Read(ctx, "standard input", interruptible(ctx, stdin))
		}
		file, err := os.Open(path)
		if err != nil {
			return badInput(err)
		}
		defer func() { _ = file.Close() }()
		return study.Read(ctx, path, file)
	}
	for _, path := range paths {
		if err := read(path); err != nil {
			return nil, nil, err
		}
	}
	return study.Finish(ctx)
}

// interruptible lets a signal end a read from a pipe that has gone quiet.
func interruptible(ctx context.Context, source io.Reader) io.Reader {
	out, in := io.Pipe()
	stop := context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(in, source)
		in.CloseWithError(err)
		stop()
	}()
	return out
}

func (f *learnFlags) writeReport(report *offline.Report) error {
	if f.report == "" {
		return nil
	}
	text, err := json.MarshalIndent(report, "", "  ")
	if err == nil {
		err = os.WriteFile(f.report, append(text, '\n'), 0o666)
	}
	if err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}
