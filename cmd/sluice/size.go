package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/sizing"
)

type sizeFlags struct {
	method, model, server, target string
	survive                       []string
	goal                          sluicev1.FleetGoal
	deadline                      time.Duration
	all, json, yaml               bool
	credentials                   credentialFlags
}

var sizingMethods = map[string]sluicev1.SizingMethod{
	"checked":      sluicev1.SizingMethod_SIZING_METHOD_CHECKED,
	"akyildiz-liu": sluicev1.SizingMethod_SIZING_METHOD_AKYILDIZ_LIU,
}

func newSizeCommand() *cobra.Command {
	var flags sizeFlags
	command := &cobra.Command{
		Use:   "size (FILE | --model MODEL --target TIME | --server ADDR --target TIME)",
		Short: "Find the cheapest service rates, or numbers of servers, that meet a target",
		Long: "With FILE, choose the service rates of a closed system of unreliable servers.\n" +
			"With --target, choose whole numbers of servers for the resources of a fleet that have a unit_cost.",
		Example: "  sluice size examples/sizing.yaml\n  sluice size --model examples/sizing-fleet.yaml --target 150ms --survive site",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := flags.check(command, len(args) == 1); err != nil {
				return badInput(err)
			}
			ctx := command.Context()
			if flags.deadline > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, flags.deadline)
				defer cancel()
			}
			if len(args) == 1 {
				return flags.sizeRates(ctx, command.OutOrStdout(), args[0])
			}
			return flags.sizeFleet(ctx, command.OutOrStdout())
		},
	}
	set := command.Flags()
	set.StringVar(&flags.method, "method", "checked", "for FILE: checked, or akyildiz-liu for the published formula")
	set.StringVar(&flags.model, "model", "", "size the fleet in this model `file`")
	set.StringVar(&flags.server, "server", "", "ask the optimizer at this `address`, or the leader of several separated by commas; with no FILE or --model, about its live fleet")
	set.StringVar(&flags.target, "target", "", "the fleet's largest acceptable mean response `time`, such as 150ms")
	set.StringSliceVar(&flags.survive, "survive", nil, "meet the target after losing any one `site` or zone, too: site, zone or site,zone")
	set.BoolVar(&flags.goal.AddOnly, "add-only", false, "take no server away from the fleet")
	set.Uint32Var(&flags.goal.MaxServers, "max-servers", 0, "the most servers at one resource of the fleet (default no limit)")
	set.Uint32Var(&flags.goal.MaxSolves, "max-solves", 0, "how many routings the search may solve (default by the fleet's size)")
	set.DurationVar(&flags.deadline, "deadline", 0, "stop after this long; a fleet gets the best answer so far")
	set.BoolVar(&flags.all, "all", false, "print every line of long tables")
	set.BoolVar(&flags.json, "json", false, "print one JSON object")
	set.BoolVar(&flags.yaml, "print-model", false, "print the resized fleet as a model file")
	flags.credentials.register(command)
	command.MarkFlagsMutuallyExclusive("json", "print-model")
	return command
}

// check also completes the goal.
func (f *sizeFlags) check(command *cobra.Command, hasFile bool) error {
	given := command.Flags().Changed
	if f.deadline < 0 {
		return fmt.Errorf("--deadline %v: may not be negative", f.deadline)
	}
	if given("server") && !isServerList(f.server) {
		return fmt.Errorf("--server %q: want HOST:PORT, such as %s", f.server, defaultServer)
	}
	if hasFile {
		for _, name := range []string{"model", "target", "survive", "add-only", "max-servers", "max-solves", "print-model"} {
			if given(name) {
				return fmt.Errorf("--%s is for a fleet, which is given by --model or --server and not as an argument", name)
			}
		}
		if _, known := sizingMethods[f.method]; !known {
			return fmt.Errorf("--method %q: want checked or akyildiz-liu", f.method)
		}
		return nil
	}
	switch {
	case f.model == "" && f.server == "":
		return errors.New("give a sizing file, or a fleet with --model or --server")
	case given("method"):
		return errors.New("--method is for a sizing file, not a fleet")
	case f.target == "":
		return errors.New("a fleet needs a response-time target, such as --target 150ms")
	}
	return f.fillGoal()
}

func (f *sizeFlags) fillGoal() error {
	target, _ := strconv.ParseFloat(f.target, 64)
	if duration, err := time.ParseDuration(f.target); err == nil {
		target = duration.Seconds()
	}
	if f.goal.ResponseTime = target; !(target > 0) {
		return fmt.Errorf("--target %q: want a time above 0, such as 150ms or 0.15", f.target)
	}
	for _, loss := range f.survive {
		switch loss {
		case "site":
			f.goal.SurviveSite = true
		case "zone":
			f.goal.SurviveZone = true
		default:
			return fmt.Errorf("--survive %q: want site, zone or site,zone", loss)
		}
	}
	return nil
}

func (f *sizeFlags) sizeRates(ctx context.Context, out io.Writer, path string) error {
	problem, err := sizing.ReadFile(path)
	if err != nil {
		if _, notFleet := model.ReadFile(path); notFleet == nil {
			err = fmt.Errorf("%s is a fleet model: size it with --model and --target", termtext.Safe(path))
		}
		return badInput(err)
	}
	var design *sluicev1.Design
	if f.server == "" {
		design, err = sizing.Rates(ctx, problem, sizing.RatesOptions{Method: sizingMethods[f.method]})
	} else {
		err = f.ask(func(client sluicev1grpc.SizingServiceClient) error {
			response, err := client.SizeRates(ctx, &sluicev1.SizeRatesRequest{Problem: problem, Method: sizingMethods[f.method]})
			design = response.GetDesign()
			return err
		})
	}
	if err != nil {
		return sizingError(err)
	}
	err = printAnswer(out, design, f.json, func(out io.Writer, design *sluicev1.Design) { printDesign(out, problem, design, f.all) })
	return cmp.Or(err, unreachableError(design.GetUnreachable().GetReason()))
}

func (f *sizeFlags) sizeFleet(ctx context.Context, out io.Writer) (err error) {
	var fleet *sluicev1.Model
	if f.model != "" {
		if fleet, err = model.ReadFile(f.model); err != nil {
			return badInput(err)
		}
	}
	var design *sluicev1.FleetDesign
	if f.server == "" {
		design, err = sizing.Fleet(ctx, fleet, &f.goal)
	} else {
		err = f.ask(func(client sluicev1grpc.SizingServiceClient) error {
			response, err := client.SizeFleet(ctx, &sluicev1.SizeFleetRequest{Goal: &f.goal, Model: fleet})
			design = response.GetDesign()
			return err
		})
	}
	if err != nil {
		return sizingError(err)
	}
	if !f.yaml {
		err = printAnswer(out, design, f.json, func(out io.Writer, design *sluicev1.FleetDesign) { printFleetDesign(out, design, f.all) })
	} else if design.GetModel() != nil {
		var text []byte
		if text, err = schemafile.YAML(design.GetModel()); err == nil {
			_, err = out.Write(text)
		}
	}
	return cmp.Or(err, unreachableError(design.GetUnreachable().GetReason()))
}

func (f *sizeFlags) ask(call func(sluicev1grpc.SizingServiceClient) error) error {
	conn, err := f.credentials.dial(f.server, nil)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	return explainRefusal(f.server, call(sluicev1grpc.NewSizingServiceClient(conn)))
}

func sizingError(err error) error {
	if errors.Is(err, sizing.ErrInvalid) || errors.Is(err, model.ErrTooLarge) {
		return badInput(err)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("the deadline passed before there was an answer")
	}
	return err
}

// unreachableError returns nil if there is no reason.
func unreachableError(reason string) error {
	if reason == "" {
		return nil
	}
	return infeasible(fmt.Errorf("the target is out of reach: %s", termtext.Safe(reason)))
}
