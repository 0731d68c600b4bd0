package server_test

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

func TestHintsReachSchedulersByEveryPath(t *testing.T) {
	running, conn := start(t, embedded(t))
	viaEtcd, viaServer := routing.NewPicker("a", routing.PickerOptions{}), routing.NewPicker("a", routing.PickerOptions{})
	defer routing.WatchEtcd(etcdtest.Connect(t, running.Etcd.Endpoints()[0]), viaEtcd, routing.WatchOptions{}).Close()
	defer routing.WatchServer(conn, viaServer, routing.WatchOptions{}).Close()
	report(t, conn, "b", 20)
	report(t, conn, "a", 120)
	etcdtest.Eventually(t, "the same hints by every path", func() bool {
		answer, _ := sluicev1grpc.NewOptimizerServiceClient(conn).GetRouting(t.Context(), &sluicev1.GetRoutingRequest{Origin: "a"})
		asked, stored, streamed := answer.GetTable().GetRouting(), viaEtcd.Table().GetRouting(), viaServer.Table().GetRouting()
		return len(asked) == 1 && len(stored) == 1 && len(streamed) == 1 && asked[0].GetHints().GetSites()["b"].GetQueue().GetLoad() > 0 &&
			proto.Equal(asked[0], stored[0]) && proto.Equal(asked[0], streamed[0])
	})
}
