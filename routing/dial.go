package routing

import (
	"fmt"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
)

// Servers is a connection to a fleet's optimizers that finds the leader, and follows it when it changes.
// It serves [WatchServer], an agent.ArrivalReporter and any client of Sluice's gRPC services.
type Servers struct {
	grpc.ClientConnInterface
	close func() error
}

// DialServers takes the optimizers' addresses, separated by commas. It does not wait for a
// connection. Connections are plain text unless the options give credentials.
func DialServers(addresses string, options ...grpc.DialOption) (*Servers, error) {
	conn, err := leaderconn.Dial(addresses, options...)
	if err != nil {
		return nil, fmt.Errorf("routing: optimizers %q: %w", addresses, err)
	}
	return &Servers{conn, conn.Close}, nil
}

// Close ends all calls and connections.
func (s *Servers) Close() error { return s.close() }
