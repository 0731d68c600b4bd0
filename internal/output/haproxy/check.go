// Package haproxy drives HAProxy: it answers its agent checks with weights, writes the matching
// configuration, and reads arrivals from its counters.
//
// For each server HAProxy connects, sends "CLASS ORIGIN SITE" and a newline, and reads one line.
// It keeps whatever a reply leaves out, so every reply states the weight: "up 37%". None says "ready",
// which would end an operator's maintenance or drain.
package haproxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	"github.com/sluice-lb/sluice/internal/output"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A reply is a percentage of configuredWeight, so that a percentage is a weight.
	configuredWeight = 100
	// maxWeight is HAProxy's limit. The busiest server gets it, which leaves the finest steps for the rest.
	maxWeight = 256
	// leastWeight is the least that is rounded up to 1, so that a probing share is not lost.
	leastWeight = 0.1

	maxRequestBytes = 4096
	requestTimeout  = 5 * time.Second
	maxConnections  = 1024
)

type rowKey struct{ class, origin string }

// Checks answers agent checks. The zero value has no table yet.
type Checks struct {
	weights atomic.Pointer[map[rowKey]map[string]int]
}

// Update switches to a table. A site's share is divided among its endpoints, each being a server to HAProxy.
func (c *Checks) Update(table *sluicev1.Table, fleet output.Fleet) error {
	all := map[rowKey]map[string]int{}
	for _, row := range table.GetRouting() {
		// HAProxy sees one request, not the steps of a job.
		if row.GetTask() == "" {
			all[rowKey{row.GetClass(), row.GetOrigin()}] = serverWeights(row.GetWeights(), fleet.Endpoints)
		}
	}
	c.weights.Store(&all)
	return nil
}

// NeedsAddresses implements [output.Output]. HAProxy has its own list of servers.
func (*Checks) NeedsAddresses() bool { return false }

func serverWeights(shares map[string]float64, endpoints map[string][]string) map[string]int {
	each := func(site string) float64 { return shares[site] / float64(max(1, len(endpoints[site]))) }
	var largest float64
	for site := range shares {
		largest = max(largest, each(site))
	}
	weights := map[string]int{}
	for site := range shares {
		if weight := maxWeight * each(site) / largest; weight >= leastWeight {
			weights[site] = max(1, int(math.Round(weight)))
		}
	}
	return weights
}

// reply answers one line. With nothing to say it is a comment, and HAProxy keeps the weight that it has.
func (c *Checks) reply(request string) string {
	words := strings.Fields(request)
	if len(words) != 3 {
		return "# want CLASS ORIGIN SITE and a newline\n"
	}
	all := c.weights.Load()
	if all == nil {
		return "# no table yet\n"
	}
	weights := (*all)[rowKey{proxyname.Decode(words[0]), proxyname.Decode(words[1])}]
	if len(weights) == 0 {
		return "# the table has no row for this class and origin\n"
	}
	return fmt.Sprintf("up %d%%\n", weights[proxyname.Decode(words[2])])
}

// Serve answers until ctx ends, and then closes the listener. It fails only if that is closed sooner.
func (c *Checks) Serve(ctx context.Context, listener net.Listener) error {
	var answering sync.WaitGroup
	defer answering.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	slots := make(chan struct{}, maxConnections)
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			slots <- struct{}{}
			answering.Go(func() {
				c.answer(ctx, conn)
				<-slots
			})
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // such as running out of file descriptors, which passes
			time.Sleep(50 * time.Millisecond)
		}
	}
}

func (c *Checks) answer(ctx context.Context, conn net.Conn) {
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	_ = conn.SetDeadline(time.Now().Add(requestTimeout))
	// A line that was cut short could name another site, or none, and earn it a weight of 0.
	request, err := bufio.NewReader(io.LimitReader(conn, maxRequestBytes)).ReadString('\n')
	if err != nil {
		request = ""
	}
	_, _ = io.WriteString(conn, c.reply(request))
}
