package proxy

import (
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/gorilla/websocket"
)

func (r *rig) awaitRefusal() {
	eventually(r.t, "new connections are refused", func() bool {
		conn, err := net.Dial("tcp", r.address)
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
}

func (r *rig) stillServing() bool {
	select {
	case <-r.stopped:
		return false
	case <-time.After(3 * arrivalGrace):
		return true
	}
}

func TestDrainingFinishesRequestsAndWebsockets(t *testing.T) {
	t.Parallel()
	for _, h2c := range []bool{false, true} {
		g := newGate()
		r := start(t, Options{Timeouts: patient(func(t *Timeouts) { t.Drain = time.Hour })}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/socket" {
				echoWebsocket(w, r)
			} else {
				g.says("done")(w, r)
			}
		}))
		if h2c {
			r.useH2C()
		}
		idle := r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
		equal(t, "on a connection that then stays idle", idle.reply().body, "done")
		socket, held := dialWebsocket(t, &websocket.Dialer{}, "ws://"+r.address+"/socket"), r.background("/hold")
		g.awaitHeld(t, 1)
		r.stop()
		r.awaitRefusal()
		equal(t, "ready", r.Ready(), false)
		equal(t, "serving, with a request", r.stillServing(), true)
		g.open()
		equal(t, "the held request", within(t, "an answer", held).body, "done")
		equal(t, "serving, with a websocket", r.stillServing() && echoes(socket), true)
		_ = socket.Close()
		within(t, "the proxy stops", r.stopped)
	}
}

func TestDrainingCutsOffWhatOutlastsIt(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, echoWebsocket))
	socket := dialWebsocket(t, &websocket.Dialer{}, "ws://"+r.address)
	g := newGate()
	r.set("b=" + serve(t, g.says("late")))
	held := r.background("/hold")
	g.awaitHeld(t, 1)
	r.stop()
	within(t, "the proxy stops", r.stopped)
	equal(t, "the held request's status", within(t, "its end", held).status, 0)
	r.awaitIdle()
	equal(t, "the websocket echoes", echoes(socket), false)
	equal(t, "errors", r.tally().errors, 0)
}

func TestDuringTheDrainDelayConnectionsAreTakenButNotKept(t *testing.T) {
	t.Parallel()
	r := start(t, Options{Timeouts: patient(func(t *Timeouts) { t.DrainDelay = 3 * time.Second })}, "a="+serve(t, says("a")))
	r.stop()
	eventually(t, "it is not ready", func() bool { return !r.Ready() })
	response := must(r.client.Do(r.request(http.MethodGet, "/", nil))) //nolint:bodyclose // read does.
	equal(t, "body", read(response, nil).body, "a")
	equal(t, "told to close", response.Close, true)
}
