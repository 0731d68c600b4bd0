package optimizer_test

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// hang keeps every round of a service from ending, cancelled or not, until the function that it returns is called.
func (s served) hang() (release func()) {
	hanging, released := make(chan struct{}), make(chan struct{})
	go s.controller.Step(stallingContext{s.t.Context(), sync.OnceFunc(func() {
		close(hanging)
		<-released
	})}, time.Now())
	<-hanging
	release = sync.OnceFunc(func() { close(released) })
	s.t.Cleanup(release)
	return release
}

func warns(service *optimizer.Service, code string) bool {
	return slices.ContainsFunc(service.Status().GetWarnings(), func(w *sluicev1.Warning) bool { return w.GetCode() == code })
}

func TestADownSiteLeavesTheTableWhileARoundHangs(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	release := s.hang()
	report := site("b")
	report.Health = &sluicev1.SiteHealth{}
	check(t, s.controller.Report(time.Now(), report))
	s.awaitShare(1)
	etcdtest.Eventually(t, "a warning", func() bool { return warns(s.service, "round_late") })
	if stats := s.service.Stats(); stats.Stopgaps != 1 || stats.RoundAge < 2*time.Second {
		t.Errorf("got %+v", stats)
	}
	release()
	etcdtest.Eventually(t, "a round on time", func() bool { return !warns(s.service, "round_late") && s.service.Stats().LateRounds > 0 })
}

func TestADrainIsAnsweredAndCarriedOutWhileARoundHangs(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	s.hang()
	_, err := s.Override(t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Drain{Drain: "a"}})
	check(t, err)
	s.awaitShare(0)
}

func TestAFreezeHoldsAgainstAStopgap(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	s.hang()
	for _, request := range []*sluicev1.OverrideRequest{{Change: &sluicev1.OverrideRequest_Frozen{Frozen: true}}, {Change: &sluicev1.OverrideRequest_Drain{Drain: "a"}}} {
		_, err := s.Override(t.Context(), request)
		check(t, err)
	}
	etcdtest.Eventually(t, "a late round", func() bool { return warns(s.service, "round_late") })
	if generation := s.service.Table().GetGeneration(); generation != 1 {
		t.Errorf("generation %d was published", generation)
	}
}

func TestAPanicIsCountedWarnedOfAndLoggedOnce(t *testing.T) {
	var log bytes.Buffer
	service := optimizer.NewService(optimizer.NewController(nil, optimizer.Options{}), etcdtest.New(t), optimizer.ServiceOptions{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	for range 3 {
		if err := service.Contain("a query", func() error { panic("a bug") }); err == nil || err.Error() != "internal error in a query: a bug" {
			t.Errorf("got %v", err)
		}
	}
	if service.Stats().Panics != 3 || !warns(service, "internal_error") || strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "contain_test.go") {
		t.Errorf("%+v, %v, and the log is:\n%s", service.Stats(), service.Status().GetWarnings(), &log)
	}
}
