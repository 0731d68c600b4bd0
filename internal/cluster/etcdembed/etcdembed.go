// Package etcdembed runs a one-member etcd inside the process, on loopback.
package etcdembed

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/cluster/datadir"
)

const (
	// A member that applies nothing for this many ticks, and is not ready, never will be.
	// Ticks are counted, so that a process that was paused or starved does not give up.
	stallTicks, stallTick = 70, 100 * time.Millisecond
	// abandonTime is how long an interrupted start may take to stop in good order.
	abandonTime = time.Second
)

// Options configure Start.
type Options struct {
	// Dir holds the data. It is created if need be.
	Dir string
	// Port is the client port. Zero means that of the last start in Dir if it is still free,
	// so that clients reconnect by themselves, and otherwise any free port.
	Port int
	// NoSync skips fsync, for data that need not outlive a crash.
	NoSync bool
	// ReadOnly refuses every change but those of clients that have been through [Etcd.Authorize].
	ReadOnly bool
	// Logger hears in what state the directory was found. Nil means no logging.
	Logger *slog.Logger
}

// Etcd is a running member.
type Etcd struct {
	dir      datadir.Dir
	secret   secret
	member   *embed.Etcd
	endpoint string
	unlock   func()
	servers  chan *grpc.Server
	stop     sync.Once

	// broken ends, with the cause, when etcd has met what it cannot go on from. It cannot be closed then.
	broken context.Context
	fail   context.CancelCauseFunc
}

// Start returns once the member serves requests, and soon after ctx ends whatever the disk does.
func Start(ctx context.Context, options Options) (*Etcd, error) {
	e := &Etcd{dir: datadir.Dir(options.Dir), secret: secret(rand.Text()), unlock: func() {}, servers: make(chan *grpc.Server, 1)}
	e.broken, e.fail = context.WithCancelCause(context.Background())
	started, closed := make(chan error), make(chan struct{})
	go func() {
		defer close(closed)
		err := e.start(ctx, options)
		if err != nil {
			e.Close()
		}
		select {
		case started <- err:
		case <-ctx.Done():
			e.Close()
		}
	}()
	select {
	case err := <-started:
		if err != nil {
			return nil, err
		}
		return e, nil
	case <-e.broken.Done():
		return nil, e.dir.Explain(context.Cause(e.broken))
	case <-ctx.Done():
		select {
		case <-closed:
		case <-time.After(abandonTime):
		}
		return nil, ctx.Err()
	}
}

func (e *Etcd) start(ctx context.Context, options Options) error {
	defer func() {
		if cause := recover(); cause != nil {
			e.fail(fmt.Errorf("etcd cannot load it (%v)", cause))
			runtime.Goexit()
		}
	}()
	unlock, err := e.dir.Lock()
	if err != nil {
		return err
	}
	e.unlock = unlock
	found, err := e.dir.Prepare()
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	ports := []int{options.Port}
	if options.Port == 0 {
		// Another process may take a free port before etcd binds it, hence several tries.
		ports = []int{portOf(e.dir.Endpoint()), 0, 0, 0}
	}
	for _, port := range ports {
		if err = e.launch(options, port); !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	if _, aboutPort := errors.AsType[*net.OpError](err); aboutPort {
		return fmt.Errorf("start the embedded etcd: %w; choose another --etcd-port", err)
	}
	if err == nil {
		err = e.awaitReady(ctx)
	}
	if err != nil {
		return cmp.Or(ctx.Err(), e.dir.Explain(err))
	}
	switch log := cmp.Or(options.Logger, slog.New(slog.DiscardHandler)); {
	case found == datadir.Empty && !options.NoSync:
		log.Info("the data directory is new: starting with no table, overrides, history or learnt model", "dir", options.Dir)
	case found == datadir.Torn:
		log.Warn("dropped a write that a crash left unfinished", "dir", options.Dir)
	}
	return e.dir.Explain(e.dir.Started(e.endpoint))
}

func (e *Etcd) awaitReady(ctx context.Context) error {
	server := e.member.Server
	for applied, stalled := server.AppliedIndex(), 0; stalled < stallTicks; stalled++ {
		select {
		case <-server.ReadyNotify():
			return nil
		case <-server.StopNotify():
			return errors.New("etcd stopped before it was ready")
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(stallTick):
		}
		if now := server.AppliedIndex(); now != applied {
			applied, stalled = now, 0
		}
	}
	return errors.New("etcd does not become ready, so either the disk does not answer or the data is damaged")
}

// portOf is 0 for anything but the URL of an earlier start.
func portOf(endpoint string) int {
	port, err := strconv.ParseUint(strings.TrimPrefix(endpoint, "http://127.0.0.1:"), 10, 16)
	if err != nil {
		return 0
	}
	return int(port)
}

func (e *Etcd) launch(options Options, port int) error {
	// etcd advertises the URL that it is given, so the port must be known beforehand.
	probe, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
	if err != nil {
		return err
	}
	address := url.URL{Scheme: "http", Host: probe.Addr().String()}
	if err := probe.Close(); err != nil {
		return err
	}
	config := newConfig(options, address)
	config.ServiceRegister = func(server *grpc.Server) { e.servers <- server }
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(e.logger())
	if options.ReadOnly {
		config.GRPCAdditionalServerOptions = e.secret.guard()
	}
	e.endpoint = address.String()
	e.member, err = embed.StartEtcd(config)
	return err
}

func newConfig(options Options, address url.URL) *embed.Config {
	config := embed.NewConfig()
	config.Name = "sluice"
	config.Dir = datadir.Dir(options.Dir).Etcd()
	config.UnsafeNoFsync = options.NoSync
	config.ListenClientUrls = []url.URL{address}
	config.AdvertiseClientUrls = []url.URL{address}
	// A lone member has no peers to listen for, and no rival to wait for in an election.
	config.ListenPeerUrls = nil
	config.AdvertisePeerUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	config.TickMs, config.ElectionMs = 50, 250
	// The JSON gateway would let any web page on this machine write the table.
	config.EnableGRPCGateway = false
	// Readers need history only for the moment between two requests, and a large fleet can write
	// ten megabytes a second.
	config.AutoCompactionMode = embed.CompactorModePeriodic
	config.AutoCompactionRetention = "10s"
	// Log entries stay in memory until a snapshot, and ours are up to a megabyte each.
	config.SnapshotCount, config.SnapshotCatchUpEntries = 200, 20
	return config
}

// Endpoint is the client URL.
func (e *Etcd) Endpoint() string { return e.endpoint }

// Wait returns why the member has stopped, once it has.
func (e *Etcd) Wait() error {
	select {
	case <-e.member.Server.StopNotify():
		return errors.New("the embedded etcd stopped")
	case <-e.broken.Done():
		return e.dir.Explain(context.Cause(e.broken))
	}
}

// Close stops the member and frees its directory. It may be called again.
func (e *Etcd) Close() {
	e.stop.Do(func() {
		closed := make(chan struct{})
		go func() {
			defer close(closed)
			if e.member != nil && e.broken.Err() == nil {
				e.closeMember()
			}
		}()
		select {
		case <-closed:
		case <-e.broken.Done():
		}
		e.unlock()
	})
}

func (e *Etcd) closeMember() {
	select {
	case server := <-e.servers:
		// A graceful stop would wait seconds for watches, which never end.
		server.Stop()
	default:
		// Close would wait for the member to become ready.
		e.member.Server.HardStop()
	}
	e.member.Close()
	select {
	case <-e.member.Server.ReadyNotify():
		_ = e.dir.Seal() // Without a checksum the next start has its other checks.
	default:
	}
}
