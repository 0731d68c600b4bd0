package haproxy

import (
	"context"
	"crypto/rand"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	statsTimeout  = 5 * time.Second
	maxStatsBytes = 32 << 20
)

// Arrivals reads how many requests one HAProxy takes in. It counts them by backend, where they have
// a class but no server yet, so the figures do not depend on the weights and leave out retries.
type Arrivals struct {
	// Socket is HAProxy's stats socket: a path, or HOST:PORT.
	Socket string
	Origin string
	// Classes gives the class of backends that are not named as [Config] names them.
	Classes map[string]string

	name   string
	totals map[string]uint64 // by backend; nil if the last reading failed
	readAt time.Time
}

// Run reads at each tick and sends the counts, until ctx ends. It logs each trouble when it begins.
func (a *Arrivals) Run(ctx context.Context, ticks <-chan time.Time, log *slog.Logger, send func(context.Context, *sluicev1.ReportArrivalsRequest) error) {
	for state := ""; ; {
		round, cancel := context.WithTimeout(ctx, statsTimeout)
		report, err := a.read(round, time.Now)
		if report != nil {
			err = send(round, report)
		}
		cancel()
		switch {
		case ctx.Err() != nil:
		case err != nil && state != "failing":
			state = "failing"
			log.Warn("cannot report arrivals; will keep trying", "error", err)
		case err == nil && report != nil && state != "reporting":
			state = "reporting"
			log.Info("reporting arrivals", "origin", a.Origin, "classes", len(report.GetArrivals()))
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

// read returns the arrivals since the last reading, or nil if they are unknown, as after a reload.
func (a *Arrivals) read(ctx context.Context, clock func() time.Time) (*sluicev1.ReportArrivalsRequest, error) {
	if a.name == "" {
		a.name = "haproxy " + rand.Text()
	}
	totals, err := backendTotals(ctx, a.Socket)
	earlier, since := a.totals, a.readAt
	a.totals, a.readAt = totals, clock()
	if err != nil {
		return nil, err
	}
	report := &sluicev1.ReportArrivalsRequest{Reporter: a.name, Origin: a.Origin, Window: a.readAt.Sub(since).Seconds(), Arrivals: map[string]float64{}}
	for backend := range a.Classes {
		if _, ok := totals[backend]; !ok {
			return nil, fmt.Errorf("HAProxy has no backend %q", backend)
		}
	}
	for backend, total := range totals {
		class, ok := a.Classes[backend]
		if encoded, ours := strings.CutPrefix(backend, backendPrefix); !ok && ours {
			class, ok = proxyname.Decode(encoded), true
		}
		if !ok {
			continue
		}
		before, seen := earlier[backend]
		if !seen || total < before {
			return nil, nil
		}
		report.Arrivals[class] += float64(total - before)
	}
	if len(report.GetArrivals()) == 0 {
		return nil, fmt.Errorf("no backend is named %sCLASS, and none has been given a class", backendPrefix)
	}
	return report, nil
}

// backendTotals returns the sessions that each backend has had. In HTTP mode each request is one.
func backendTotals(ctx context.Context, socket string) (map[string]uint64, error) {
	conn, hangUp, err := Dial(ctx, socket)
	if err != nil {
		return nil, err
	}
	defer hangUp()
	// Of all proxies, the lines of type 2: backends.
	if _, err := io.WriteString(conn, "show stat -1 2 -1\n"); err != nil {
		return nil, err
	}
	lines, err := csv.NewReader(io.LimitReader(conn, maxStatsBytes)).ReadAll()
	if _, malformed := errors.AsType[*csv.ParseError](err); err != nil && !malformed {
		return nil, err
	}
	if len(lines) == 0 || !slices.Contains(lines[0], "stot") {
		return nil, fmt.Errorf("%s does not answer as HAProxy's stats socket does", socket)
	}
	totals, column := map[string]uint64{}, slices.Index(lines[0], "stot")
	for _, line := range lines[1:] {
		if totals[line[0]], err = strconv.ParseUint(line[column], 10, 64); err != nil {
			return nil, fmt.Errorf("sessions of backend %q: %w", line[0], err)
		}
	}
	return totals, nil
}
