package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// loginTime bounds the exchange of a password for a token, for which etcd's client waits.
const loginTime = 10 * time.Second

// EtcdCredentials are those for an outside etcd. The zero value is none.
type EtcdCredentials struct {
	TLS                keyfiles.TLSFiles
	User, PasswordFile string
	// Insecure lets the password go in plain text beyond loopback.
	Insecure bool
}

// Load checks the credentials against the endpoints, reads their files, and returns [Options.EtcdConfig].
func (c EtcdCredentials) Load(endpoints []string, log *slog.Logger) (func(*clientv3.Config), error) {
	if err := c.check(endpoints); err != nil {
		return nil, err
	}
	following := keyfiles.Options{Logger: log}
	files, err := keyfiles.LoadTLS(c.TLS, following)
	if err != nil {
		return nil, fmt.Errorf("TLS for etcd: %w", err)
	}
	var password string
	if c.User != "" {
		secret, err := keyfiles.Secret(c.PasswordFile, following)
		if err != nil {
			return nil, fmt.Errorf("--etcd-password-file: %w", err)
		}
		password = secret.Get()
	}
	return func(config *clientv3.Config) {
		if c.hasTLS() {
			// This comes after the client's own credentials, whose authorities could not be replaced.
			config.DialOptions = append(config.DialOptions, grpc.WithTransportCredentials(files.Client()))
		}
		if c.User != "" {
			config.Username, config.Password, config.DialTimeout = c.User, password, loginTime
		}
	}, nil
}

// WithEtcd lends a client of an outside etcd, with the credentials that [EtcdCredentials.Load] returned.
func WithEtcd(ctx context.Context, endpoints []string, credentials func(*clientv3.Config), use func(*clientv3.Client) error) error {
	var failure dialFailure
	client, err := failure.connect(ctx, endpoints, credentials)
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	reaching, cancel := context.WithTimeout(ctx, loginTime)
	defer cancel()
	// Any answer will do, a refusal too. Without one, the work would wait out its whole deadline.
	if _, err := etcdcall.New(client).Get(reaching, tablestore.DefaultPrefix, clientv3.WithCountOnly()); reaching.Err() != nil {
		return failure.blame(client, cmp.Or(err, reaching.Err()))
	}
	return failure.blame(client, use(client))
}

// dialFailure keeps why etcd could not be reached, such as a bad certificate. Its client says only that time ran out.
type dialFailure struct{ why atomic.Pointer[string] }

func (d *dialFailure) watch(config *clientv3.Config) {
	config.DialOptions = append(config.DialOptions, grpc.WithChainUnaryInterceptor(func(
		ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		err := invoke(ctx, method, request, response, conn, options...)
		if _, why, found := strings.Cut(status.Convert(err).Message(), "latest balancer error: "); found {
			d.why.Store(&why)
		}
		return err
	}))
}

// connect gives up a login when ctx ends. The client outlives ctx. credentials may be nil.
func (d *dialFailure) connect(ctx context.Context, endpoints []string, credentials func(*clientv3.Config)) (*clientv3.Client, error) {
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, cancel)()
	client, err := tablestore.Connect(endpoints, d.watch, func(config *clientv3.Config) {
		if config.Context = lasting; credentials != nil {
			credentials(config)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("connect to etcd at %s: %w", strings.Join(endpoints, ","), d.explain(err))
	}
	return client, nil
}

// blame names etcd in an error that says only that time ran out.
func (d *dialFailure) blame(client *clientv3.Client, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("etcd at %s does not answer: %w", strings.Join(client.Endpoints(), ","), d.explain(err))
	}
	return err
}

func (d *dialFailure) explain(err error) error {
	if why := d.why.Load(); why != nil {
		return fmt.Errorf("%w (%s)", err, *why)
	}
	return err
}

func (c EtcdCredentials) hasTLS() bool { return c.TLS != keyfiles.TLSFiles{} }

func (c EtcdCredentials) check(endpoints []string) error {
	switch {
	case (c.User == "") != (c.PasswordFile == ""):
		return errors.New("--etcd-user and --etcd-password-file go together")
	case len(endpoints) == 0 && (c.hasTLS() || c.User != ""):
		return errors.New("credentials for etcd need --etcd: the embedded one takes none")
	}
	for _, endpoint := range endpoints {
		// etcd's client treats every endpoint as it does the first.
		encrypted := strings.HasPrefix(endpoint, "https://")
		address, plain := strings.CutPrefix(endpoint, "http://")
		switch {
		case !c.hasTLS() && encrypted != strings.HasPrefix(endpoints[0], "https://"):
			return errors.New("--etcd: use https for all the URLs or for none")
		case c.hasTLS() && plain:
			return fmt.Errorf("--etcd %s: want https, since TLS files are given for etcd", endpoint)
		case c.User != "" && !c.hasTLS() && !encrypted && !c.Insecure && !keyfiles.IsLoopback(address):
			return fmt.Errorf("--etcd %s: the password would go in plain text; use https, or --insecure", endpoint)
		}
	}
	return nil
}
