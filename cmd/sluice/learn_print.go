package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/measure/offline"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// printLearnt prints a model file. YAML has the findings as comments. They go to diagnostics too, unless those comments are on the screen.
func printLearnt(out, diagnostics io.Writer, m *sluicev1.Model, report *offline.Report, asJSON bool) error {
	if file, isFile := out.(*os.File); asJSON || !isFile || !isDevice(file) || !isDevice(os.Stderr) {
		defer printFindings(diagnostics, report)
	}
	if asJSON {
		return printAnswer(out, m, true, nil)
	}
	body, err := schemafile.YAML(m)
	if err != nil {
		return err
	}
	var findings, file strings.Builder
	printFindings(&findings, report)
	for line := range strings.Lines(findings.String()) {
		file.WriteString(strings.TrimSpace("# "+line) + "\n")
	}
	_, err = fmt.Fprintf(out, "%s\n%s", file.String(), body)
	return err
}

func printFindings(out io.Writer, r *offline.Report) {
	span := time.Duration(r.Seconds * float64(time.Second)).Round(time.Second).String()
	if r.Gaps > 0 {
		span += " without " + offline.Count(r.Gaps, "gap")
	}
	fmt.Fprintf(out, "Learnt from %s, from %s to %s (%s).\n", offline.Count(r.Requests, "request"), r.From.Format(time.DateTime), r.To.Format(time.DateTime), span)
	fmt.Fprintf(out, "Arrivals: a mean of %s a second, and a peak of %s in the %s from %s. The model has the %s.\n",
		figure(r.MeanRate), figure(r.PeakRate), seconds(r.PeakSeconds), r.PeakStart.Format(time.DateTime), r.Rates)
	if r.CapacityAtLeast && r.Capacity > 0 {
		fmt.Fprintf(out, "Capacity: at least %s a second. Not every site was seen full, so it may be much more.\n", figure(r.Capacity))
	} else if r.Capacity > 0 {
		fmt.Fprintf(out, "Capacity: %s a second, at the best routing of this mix.\n", figure(r.Capacity))
	}
	if r.Fit == nil {
		fmt.Fprintln(out, "Fit: unknown, since the logs are too short to hold a part out.")
	} else {
		fmt.Fprintf(out, "Fit: the last %s, held out, took %s on average, and %s was predicted. By site and class, the error is %s.\n",
			offline.Count(r.Fit.Requests, "request"), seconds(r.Fit.Measured), seconds(r.Fit.Predicted), percent(r.Fit.Error))
	}
	learntSites(r).print(out)
	fmt.Fprintln(out)
	printLogs(out, r)
}

func learntSites(r *offline.Report) textTable {
	table := textTable{header: []string{"SITE", "CONCURRENCY (90%)", "CLASS", "SERVICE TIME", "STD ERROR", "HELD OUT", "TOOK", "PREDICTED"}}
	for _, site := range r.Sites {
		concurrency := fmt.Sprintf("%d (%d to %d)", site.Concurrency, site.Low, site.High)
		if site.AtLeast {
			concurrency = fmt.Sprintf("at least %d", site.Concurrency)
		}
		for _, class := range site.Classes {
			heldOut := []string{"0", "", ""}
			if h := class.HeldOut; h != nil {
				heldOut = []string{strconv.Itoa(h.Requests), seconds(h.Measured), seconds(h.Predicted)}
			}
			table.add(append([]string{site.Name, concurrency, class.Name, seconds(class.ServiceTime), percent(class.StandardError / class.ServiceTime)}, heldOut...)...)
		}
	}
	return table
}

func printLogs(out io.Writer, r *offline.Report) {
	for _, log := range r.Logs {
		name, formats := termtext.Safe(log.Name), ""
		for _, format := range log.Formats {
			formats += ", " + string(format)
		}
		fmt.Fprintf(out, "%s: %s in %s%s\n", name, offline.Count(log.Requests, "request"), offline.Count(log.Lines, "line"), formats)
		for _, skipped := range log.Skipped {
			fmt.Fprintln(out, skipped.In(log.Name))
		}
		for _, note := range log.Notes {
			fmt.Fprintf(out, "warning: %s: %s\n", name, termtext.Safe(note))
		}
	}
	for _, left := range r.LeftOut {
		fmt.Fprintf(out, "left out %s %s\n", offline.Count(left.Requests, "request"), left.Reason)
	}
	for _, note := range r.Notes {
		fmt.Fprintln(out, "warning:", termtext.Safe(note))
	}
}
