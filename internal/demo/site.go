package demo

import (
	"context"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/agent"
)

// dueHeader says when a request would reach the site if only the round trip took time.
const dueHeader = "Demo-Due"

// sizeHeader is a request's work, as a multiple of the mean.
const sizeHeader = "Demo-Size"

// queueRoom is far more than the queues reach, so that they behave as unbounded ones.
const queueRoom = 1 << 14

// site is an HTTP server whose requests queue for a pool of workers, along with its batch jobs.
type site struct {
	Site
	agent *agent.Agent
	url   string
	queue chan queuedJob
	// running counts the goroutines, which end with the context given to startSite.
	running *sync.WaitGroup
	batch   int
}

type queuedJob struct {
	ctx  context.Context
	size float64
	done chan struct{}
}

func startSite(ctx context.Context, running *sync.WaitGroup, spec Site, options agent.Options) (*site, error) {
	measurer, err := agent.New(spec.declared(), options)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &site{
		Site: spec, agent: measurer, url: "http://" + listener.Addr().String(),
		queue: make(chan queuedJob, queueRoom), running: running,
	}
	classify := func(*http.Request) agent.Work { return agent.Work{Class: className} }
	server := &http.Server{
		Handler:     measurer.Middleware(classify, s),
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	running.Go(func() { _ = server.Serve(listener) }) // clients report the failure
	running.Go(func() {
		<-ctx.Done()
		_ = server.Close()
	})
	for range spec.Workers {
		running.Go(func() { s.work(ctx) })
	}
	s.growBatch(ctx, spec.BatchJobs)
	return s, nil
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// On a busy machine HTTP and the scheduler cost some milliseconds, so the model is told of them.
	if due, err := time.Parse(time.RFC3339Nano, r.Header.Get(dueHeader)); err == nil {
		agent.Charge(r.Context(), transitName, time.Since(due))
	}
	size, err := strconv.ParseFloat(r.Header.Get(sizeHeader), 64)
	if err != nil {
		http.Error(w, "this site serves only the demo's clients", http.StatusBadRequest)
		return
	}
	if err := s.run(r.Context(), size); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}

// run queues a job and waits for a worker to finish it.
func (s *site) run(ctx context.Context, size float64) error {
	job := queuedJob{ctx, size, make(chan struct{})}
	select {
	case s.queue <- job:
	case <-ctx.Done():
	}
	select {
	case <-job.done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *site) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case job := <-s.queue:
			// The agent is charged what the wait really took, timer overshoot included.
			stop := agent.Use(job.ctx, workersName)
			sleep(ctx, time.Duration(job.size*s.ServiceTime*float64(time.Second)))
			stop()
			close(job.done)
		}
	}
}

// growBatch raises the number of batch jobs, each of which thinks and works in turn.
func (s *site) growBatch(ctx context.Context, jobs int) {
	s.agent.SetPopulation(batchName, jobs)
	for ; s.batch < jobs; s.batch++ {
		s.running.Go(func() {
			for sleep(ctx, exponential(s.ThinkTime)) {
				ctx, job := s.agent.StartBackground(ctx, batchName)
				job.Finish(s.run(ctx, rand.ExpFloat64()))
			}
		})
	}
}

func exponential(meanSeconds float64) time.Duration {
	return time.Duration(rand.ExpFloat64() * meanSeconds * float64(time.Second))
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
	return ctx.Err() == nil
}
