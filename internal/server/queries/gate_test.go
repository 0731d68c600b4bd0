package queries

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestTheGateBoundsRunningAndWaitingQueries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, start := NewGate(GateOptions{Running: 1, Admitted: 4, Timeout: 150 * time.Second}), time.Now()
		type result struct {
			code  codes.Code
			after time.Duration
		}
		results := make([]result, 5)
		for i := range results {
			go func() {
				leave, err := gate.Enter(t.Context())
				results[i] = result{status.Code(err), time.Since(start)}
				if err == nil {
					time.Sleep(time.Minute)
					leave()
				}
			}()
			synctest.Wait()
		}
		time.Sleep(time.Hour)
		synctest.Wait()
		want := []result{{codes.OK, 0}, {codes.OK, time.Minute}, {codes.OK, 2 * time.Minute}, {codes.DeadlineExceeded, 150 * time.Second}, {codes.ResourceExhausted, 0}}
		if !slices.Equal(results, want) || len(gate.admitted)+len(gate.running) != 0 {
			t.Errorf("got %v, want %v and an idle gate", results, want)
		}
	})
}

func TestATurnWaitsForTheControlLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, start := NewGate(GateOptions{GiveWay: func() { time.Sleep(time.Second) }}), time.Now()
		if _, err := gate.turn(t.Context()); err != nil || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestAQueryEndsBeforeItsClientGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		ctx, dismiss, _ := NewGate(GateOptions{}).admit(client)
		defer dismiss()
		if deadline, _ := ctx.Deadline(); time.Until(deadline) != 55*time.Second {
			t.Errorf("got %v", time.Until(deadline))
		}
	})
}

func TestARoundThatHangsKeepsNoQueryWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, start := NewGate(GateOptions{GiveWay: func() { <-t.Context().Done() }}), time.Now()
		client, leave := context.WithCancel(t.Context())
		time.AfterFunc(time.Millisecond, leave)
		if _, err := gate.Enter(client); status.Code(err) != codes.Canceled || time.Since(start) != time.Millisecond || len(gate.admitted)+len(gate.running) != 0 {
			t.Errorf("a query whose client left got %v after %v", err, time.Since(start))
		}
		if _, err := gate.Enter(t.Context()); err != nil || time.Since(start) > 3*time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}
