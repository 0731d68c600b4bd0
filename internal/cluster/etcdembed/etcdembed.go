// Package etcdembed runs a one-member etcd inside the process, on loopback.
package etcdembed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"google.golang.org/grpc"
)

// endpointFile, in the data directory, holds the URL of the latest start.
const endpointFile = "etcd-endpoint"

// Options configure Start.
type Options struct {
	// Dir holds the data. It is created if need be.
	Dir string
	// Port is the client port. Zero means that of the last start in Dir if it is still free,
	// so that clients reconnect by themselves, and otherwise any free port.
	Port int
	// NoSync skips fsync, for data that need not outlive a crash.
	NoSync bool
}

// Etcd is a running member.
type Etcd struct {
	member   *embed.Etcd
	endpoint string
	lock     *fileutil.LockedFile
	servers  chan *grpc.Server
	stop     sync.Once
}

// Start returns once the member serves requests.
func Start(ctx context.Context, options Options) (*Etcd, error) {
	lock, err := lockDir(options.Dir)
	if err != nil {
		return nil, err
	}
	e := &Etcd{lock: lock, servers: make(chan *grpc.Server, 1)}
	if err := e.start(ctx, options); err != nil {
		e.Close()
		return nil, fmt.Errorf("start etcd in %s: %w", options.Dir, err)
	}
	return e, nil
}

// lockDir fails at once where etcd itself would wait for ever on its database's lock.
func lockDir(dir string) (*fileutil.LockedFile, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("create the data directory: %w", err)
	}
	lock, err := fileutil.TryLockFile(filepath.Join(dir, "lock"), os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("data directory %s is in use by another sluice: stop that one or choose another directory", dir)
	}
	return lock, err
}

func (e *Etcd) start(ctx context.Context, options Options) error {
	ports := []int{options.Port}
	if options.Port == 0 {
		// Another process may take a free port before etcd binds it, hence several tries.
		ports = []int{lastPort(options.Dir), 0, 0, 0}
	}
	var err error
	for _, port := range ports {
		if err = e.launch(options, port); !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	if err != nil {
		return err
	}
	select {
	case <-e.member.Server.ReadyNotify():
		return os.WriteFile(filepath.Join(options.Dir, endpointFile), []byte(e.endpoint+"\n"), 0o600)
	case <-e.Stopped():
		return errors.New("it stopped before it was ready")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// lastPort is 0 when there is no usable record of an earlier start.
func lastPort(dir string) int {
	text, _ := os.ReadFile(filepath.Join(dir, endpointFile))
	port, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimSpace(string(text)), "http://127.0.0.1:"), 10, 16)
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
	e.endpoint = address.String()
	e.member, err = embed.StartEtcd(config)
	return err
}

func newConfig(options Options, address url.URL) *embed.Config {
	config := embed.NewConfig()
	config.Name = "sluice"
	config.Dir = filepath.Join(options.Dir, "etcd")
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
	// etcd logs a normal shutdown as errors. What ends the process must still be seen.
	encoder := zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig())
	logger := zap.New(zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), zapcore.PanicLevel))
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(logger.Named("etcd"))
	return config
}

// Endpoint is the client URL.
func (e *Etcd) Endpoint() string { return e.endpoint }

// Stopped is closed when the member has stopped, for whatever reason.
func (e *Etcd) Stopped() <-chan struct{} { return e.member.Server.StopNotify() }

// Close stops the member and frees its directory. It may be called again.
func (e *Etcd) Close() {
	e.stop.Do(func() {
		select {
		case server := <-e.servers:
			// A graceful stop would wait seconds for watches, which never end.
			server.Stop()
		default:
		}
		if e.member != nil {
			e.member.Close()
		}
		_ = e.lock.Close() // Nothing was written to it.
	})
}
