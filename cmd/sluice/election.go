package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// serverUsage describes every --server flag that has a default.
const serverUsage = "the optimizer's `address`, or several separated by commas"

func addElectionFlags(command *cobra.Command, options *optimizer.ServiceOptions) {
	flags := command.Flags()
	flags.StringVar(&options.Advertise, "advertise", "",
		"the `address` at which clients reach this optimizer when it leads (default: --listen, with the host's name for a wildcard)")
	flags.DurationVar(&options.Lease, "lease", 5*time.Second, "how long after a leader's death another takes over, in whole seconds")
}

func checkElectionFlags(options optimizer.ServiceOptions) error {
	host, port, _ := net.SplitHostPort(options.Advertise)
	switch {
	case options.Lease < time.Second || options.Lease > time.Hour || options.Lease%time.Second != 0:
		return errors.New("--lease: must be whole seconds, from 1s to 1h")
	case options.Advertise != "" && (!isHostPort(options.Advertise) || host == "" || port == "0" || net.ParseIP(host).IsUnspecified()):
		return fmt.Errorf("--advertise %q: want a HOST:PORT that clients can reach, such as 10.0.0.5:7470", options.Advertise)
	}
	return nil
}

// isServerList says whether a --server flag holds addresses separated by commas.
func isServerList(list string) bool {
	return !slices.ContainsFunc(leaderconn.Split(list), func(address string) bool { return !isHostPort(address) })
}

func printLeadership(out io.Writer, known *sluicev1.Leadership) {
	switch leader := termtext.Safe(known.GetLeader()); known.GetRole() {
	case sluicev1.Role_ROLE_LEADER:
		fmt.Fprintf(out, "Leader: %s (this optimizer)\n", leader)
	case sluicev1.Role_ROLE_FOLLOWER:
		fmt.Fprintf(out, "Leader: %s (this optimizer follows; ask the leader about sites and classes)\n", leader)
	case sluicev1.Role_ROLE_CANDIDATE:
		fmt.Fprintln(out, "Leader: none is known")
	default:
	}
}
