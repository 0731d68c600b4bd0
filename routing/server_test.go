package routing_test

import (
	"errors"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

// scriptedServer gives each stream the next script, which it plays before it breaks or hangs.
type scriptedServer struct {
	sluicev1grpc.UnimplementedOptimizerServiceServer
	scripts chan []*sluicev1.WatchRoutingResponse
}

func (s scriptedServer) WatchRouting(_ *sluicev1.WatchRoutingRequest, stream sluicev1grpc.OptimizerService_WatchRoutingServer) error {
	select {
	case script := <-s.scripts:
		for _, message := range script {
			if err := stream.Send(message); err != nil {
				return err
			}
		}
	case <-stream.Context().Done():
	}
	return errors.New("broken")
}

func TestHalfATableAndAHungServer(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	scripts, server := make(chan []*sluicev1.WatchRoutingResponse), grpc.NewServer()
	sluicev1grpc.RegisterOptimizerServiceServer(server, scriptedServer{scripts: scripts})
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	picker := routing.NewPicker("home", routing.PickerOptions{})
	watcher := routing.WatchServer(conn, picker, brisk)
	defer watcher.Close()

	// On a busy machine a stream can time out with its script unread, so scripts are offered until they show.
	offer := func(script ...*sluicev1.WatchRoutingResponse) {
		select {
		case scripts <- script:
		default:
		}
	}
	etcdtest.Eventually(t, "the first table", func() bool {
		offer(&sluicev1.WatchRoutingResponse{Table: tableOf(weights{"a": 1})}, &sluicev1.WatchRoutingResponse{},
			&sluicev1.WatchRoutingResponse{Table: tableOf(weights{"half": 1}), More: true})
		return picker.Table() != nil
	})
	etcdtest.Eventually(t, "the hang to show", func() bool {
		err := watcher.Status().Err
		return err != nil && strings.Contains(err.Error(), "heartbeats stopped")
	})
	if got := pick(picker); got != "a" {
		t.Errorf("picked %s", got)
	}
	etcdtest.Eventually(t, "a table in two messages", func() bool {
		offer(&sluicev1.WatchRoutingResponse{Table: &sluicev1.Table{}, More: true}, &sluicev1.WatchRoutingResponse{Table: tableOf(weights{"b": 1})})
		return pick(picker) == "b"
	})
}
