package optimizer

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/control"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

const (
	readTimeout    = 5 * time.Second
	publishTimeout = 30 * time.Second
	// minSolveTime keeps a short interval on a busy machine from cutting off every solve.
	minSolveTime = time.Second
	defaultLease = 5 * time.Second
)

// Codes of the warnings that the service adds to the core's. Scripts depend on them.
const (
	warnSiteDuplicated = "site_duplicated"
	warnAddressShared  = "address_shared"
	warnEtcdFailed     = "etcd_failed"
	warnRoundLate      = "round_late"
	warnInternalError  = "internal_error"
)

var errNoLeader = errors.New("no optimizer leads")

// ServiceOptions configure a Service. The zero value suits most fleets.
type ServiceOptions struct {
	// Prefix is where the table is kept in etcd. Empty means "/sluice".
	Prefix string
	// Interval is the time between rounds. A solve may take as long, and at least a second. Zero means 1 s.
	Interval time.Duration
	// Logger hears of each table and each trouble. Nil means no logging.
	Logger *slog.Logger

	// Advertise is the HOST:PORT to which followers send clients while this optimizer leads.
	Advertise string
	// Lease is how long after a leader's death another takes over. It is rounded up to whole
	// seconds. Zero means 5 s.
	Lease time.Duration
	// Instance names this optimizer across restarts, so that one that crashed while leading
	// need not wait out its own lease. Empty means that it waits.
	Instance string
	// PeerOptions are those with which a follower dials the leader, to pass on the arrivals
	// that its proxies report. Without credentials among them it uses plain text.
	PeerOptions []grpc.DialOption
	// Caller names, for the log, who made the gRPC call that has this context.
	// Nil, or an empty name, means the caller's network address.
	Caller func(context.Context) string
}

// Service runs a controller in real time against etcd, and serves it over gRPC. Of the services
// that share a prefix one leads. The others serve the stored table and stand ready.
type Service struct {
	core     *control.Core
	etcd     *clientv3.Client
	options  ServiceOptions
	election *election.Election
	stopped  chan struct{} // closed when Run returns
	loaded   atomic.Bool
	senders  *senders

	forwarding sync.Mutex // guards toLeader
	toLeader   *leaderconn.Conn

	logged map[warningKey]bool // only Run uses this

	// turn is a lock that can be waited for with a deadline. It guards the fields below, and is taken before mu.
	turn      chan struct{}
	store     *tablestore.Writer
	overrides *sluicev1.Overrides // as last stored
	version   int64               // of the stored overrides; 0 if etcd has none
	commits   int                 // counts the attempts to write
	archived  *sluicev1.Table
	memory    memory
	office    election.State  // as last acted on
	left      *sluicev1.Table // the last that this service published, or found when it began to lead

	mu      sync.Mutex // guards the fields below
	current *publication
	etcdErr error
	stats   Stats
	panics  map[string]panicRecord // by the work that failed
	// roundBegan is zero between rounds.
	roundBegan time.Time
	roundTook  time.Duration
}

// NewService returns a service that does nothing until it is run.
func NewService(controller *Controller, etcd *clientv3.Client, options ServiceOptions) *Service {
	options.Prefix = cmp.Or(options.Prefix, tablestore.DefaultPrefix)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.Interval <= 0 {
		options.Interval = time.Second
	}
	if options.Lease <= 0 {
		options.Lease = defaultLease
	}
	return &Service{
		election: election.New(etcd, election.Options{
			Key: tablestore.LeaderKey(options.Prefix), Address: options.Advertise, Instance: options.Instance, Lease: max(options.Lease, time.Second),
		}),
		core: controller.core, etcd: etcd, options: options, stopped: make(chan struct{}), turn: make(chan struct{}, 1),
		store: tablestore.NewWriter(etcd, options.Prefix), current: newPublication(nil), senders: newSenders(), panics: map[string]panicRecord{},
	}
}

// Register adds sluice.v1.OptimizerService to a gRPC server.
func (s *Service) Register(server grpc.ServiceRegistrar) {
	sluicev1grpc.RegisterOptimizerServiceServer(server, handler{service: s})
}

// Load reads the stored table and overrides, and joins the election. Calling it before Run is optional:
// it shows at once whether etcd is usable, and has the table ready for the first request.
func (s *Service) Load(ctx context.Context) error {
	release, err := s.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer release()
	if _, err := s.load(ctx); err != nil {
		return err
	}
	// An etcd that is full can be read, and its table is worth serving. Run tries again, and warns.
	_ = s.election.Poll(ctx)
	return nil
}

func (s *Service) takeTurn(ctx context.Context) (release func(), err error) {
	select {
	case s.turn <- struct{}{}:
		return func() { <-s.turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// ReportArrivals is [Controller.ReportArrivals] in real time, for proxies served by the same process.
// A follower passes the report to the leader.
func (s *Service) ReportArrivals(report *sluicev1.ReportArrivalsRequest) error {
	if state := s.election.State(); state.Role == follower {
		return s.forward(state.Leader, report)
	}
	return s.core.ReportArrivals(time.Now(), report)
}

// load adopts the overrides and the table in etcd, and says whether there is a table.
func (s *Service) load(ctx context.Context) (stored bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	overrides, version, err := s.store.ReadOverrides(ctx)
	if err != nil {
		return false, err
	}
	if s.version = version; overrides != nil {
		s.overrides = overrides
		s.core.SetOverrides(overrides)
	}
	table, err := s.store.Read(ctx)
	if errors.Is(err, tablestore.ErrDamaged) {
		s.options.Logger.Warn("the table in etcd will be replaced", "error", err)
	} else if err != nil {
		return false, err
	}
	if table != nil {
		s.adopt(table)
	}
	s.loaded.Store(true)
	return table != nil, nil
}

// Run takes part in the election until ctx ends, and solves and publishes whenever it leads. It
// outlasts any trouble with etcd. At the end it resigns and ends the service's streams. Call it once.
func (s *Service) Run(ctx context.Context) {
	var helping sync.WaitGroup
	helping.Go(func() { s.election.Run(ctx) })
	helping.Go(func() { s.guardOutages(ctx) })
	defer func() {
		helping.Wait()
		s.store.Close()
		close(s.stopped)
		s.forwarding.Lock()
		defer s.forwarding.Unlock()
		s.disconnectLocked()
	}()
	ticker := time.NewTicker(s.options.Interval)
	defer ticker.Stop()
	outages := s.core.Outages()
	for {
		state := s.election.State()
		err := s.Contain("a round", func() error { return s.round(ctx) })
		if ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		if s.etcdErr = err; err != nil {
			s.stats.EtcdFailures++
		}
		s.mu.Unlock()
		s.logWarnings()
		if state.Role == follower && err == nil && s.awaitTable(ctx, state) {
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-state.Changed:
		case <-outages:
			outages = nil // One early round to an interval, however much a site flaps.
		case <-ticker.C:
			outages = s.core.Outages()
		}
	}
}

// round has the turn before and after it solves, but not while it does.
func (s *Service) round(ctx context.Context) error {
	start, err := s.prepare(ctx)
	if err != nil || start.office.Role != leader {
		return err
	}
	return s.finish(ctx, start, s.solve(ctx, start.office.Changed))
}

// roundStart is what a round found before it solved.
type roundStart struct {
	office  election.State
	stored  bool // etcd has a table
	commits int
}

// prepare starts from what etcd holds, which settles any publish whose outcome was unknown.
func (s *Service) prepare(ctx context.Context) (start roundStart, err error) {
	release, err := s.takeTurn(ctx)
	if err != nil {
		return start, err
	}
	defer release()
	// Reading after the term has begun shows all that the last leader wrote.
	start.office, start.commits = s.election.State(), s.commits
	if start.stored, err = s.load(ctx); err != nil {
		return start, err
	}
	if s.assume(start.office); start.office.Role != leader {
		return start, s.election.Err()
	}
	return start, s.recall(ctx, start.office.Term)
}

// finish publishes a round's table, if it has one, as far as what has happened meanwhile allows.
func (s *Service) finish(ctx context.Context, start roundStart, table *sluicev1.Table) error {
	release, err := s.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer release()
	if s.office.Role != leader || s.office.Term != start.office.Term {
		return nil
	}
	stored := start.stored
	if s.commits != start.commits {
		if stored, err = s.load(ctx); err != nil {
			return err
		}
	}
	defer s.memorize(ctx)
	if table != nil && !s.core.Withholds() {
		table = cmp.Or(s.core.Stopgap(time.Now(), table), table)
	} else {
		table = nil
	}
	w := write{table: table}
	if last := s.published().table; w.table == nil && !stored && last != nil && !s.advising() {
		w.table = proto.CloneOf(last)
		w.table.PublishedAt, w.table.Reason = timestamppb.Now(), "etcd lost the table"
	}
	if s.version == 0 {
		w.overrides = s.overrides // not nil if etcd lost them
	}
	return s.commit(ctx, w)
}

// write is a change to what etcd holds. Either part may be nil.
type write struct {
	overrides *sluicev1.Overrides
	table     *sluicev1.Table
}

// commit makes all the service's writes to etcd, each fenced on the term that was assumed.
// The caller has the turn, and has loaded during it.
func (s *Service) commit(ctx context.Context, w write) error {
	ctx, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	if s.commits++; w.overrides != nil {
		if err := s.store.WriteOverrides(ctx, w.overrides, s.version); err != nil {
			return err
		}
		s.overrides = w.overrides
		s.core.SetOverrides(w.overrides)
	}
	if w.table == nil {
		return nil
	}
	old := s.published().table
	table, err := s.store.Publish(ctx, w.table)
	if err != nil {
		s.count(func(stats *Stats) { stats.PublishFailures++ })
		return err
	}
	s.adopt(table)
	s.left = table
	if table.GetGeneration() != old.GetGeneration() {
		s.count(func(stats *Stats) { stats.Publishes++ })
	}
	// Copying after publishing keeps the history off the path to the schedulers.
	if old != nil && old != s.archived {
		err = s.store.Archive(ctx, old)
	}
	if err == nil && s.core.HasUnseenOutage() {
		return nil // The next table is urgent, and this one is copied after it.
	}
	if err == nil {
		err = s.store.Archive(ctx, table)
	}
	if err != nil {
		s.options.Logger.Warn("a table cannot be rolled back to", "error", err)
		return nil
	}
	s.archived = table
	return nil
}

func (s *Service) adopt(table *sluicev1.Table) {
	old := s.published()
	if table == old.table {
		return
	}
	s.core.Published(table)
	next := newPublication(table)
	s.mu.Lock()
	s.current = next
	s.mu.Unlock()
	close(old.replaced)
	s.options.Logger.Info("table in force", "generation", table.GetGeneration(), "rows", len(table.GetRouting()), "reason", table.GetReason())
}

func (s *Service) published() *publication {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}

// Table returns the table in force, or nil before the first. It must not be changed.
func (s *Service) Table() *sluicev1.Table { return s.published().table }

// Status is the controller's status, with that of etcd and the election.
func (s *Service) Status() *sluicev1.GetStatusResponse {
	status := s.core.Status(time.Now())
	s.collectPanics()
	status.Warnings = append(status.Warnings, s.senders.warnings(time.Now().Add(-s.core.Options().SilentAfter))...)
	if status.Leadership = leadership(s.election.State()); status.GetLeadership().GetRole() == follower {
		status.Sites, status.Classes, status.RoundTrips, status.Learnt, status.Warnings = nil, nil, nil, nil, nil
		status.Decision = "following the leader at " + status.GetLeadership().GetLeader()
		if address := s.options.Advertise; address != "" && address == status.GetLeadership().GetLeader() {
			status.Warnings = append(status.Warnings, &sluicev1.Warning{
				Code: warnAddressShared, Message: "the leader also advertises " + address + "; give each optimizer its own --advertise",
			})
		}
	}
	status.Etcd = &sluicev1.EtcdStatus{Endpoints: s.etcd.Endpoints(), Prefix: s.options.Prefix}
	s.mu.Lock()
	defer s.mu.Unlock()
	if status.GetLeadership().GetRole() == leader {
		status.Warnings = append(status.Warnings, s.latenessLocked()...)
	}
	if status.Warnings = append(status.Warnings, s.panicWarningsLocked()...); s.etcdErr != nil {
		status.Warnings = append(status.Warnings, &sluicev1.Warning{Code: warnEtcdFailed, Message: "nothing can be published: " + s.etcdErr.Error()})
	}
	return status
}

type warningKey struct{ code, site, class string }

// logWarnings logs each warning when it begins.
func (s *Service) logWarnings() {
	current := map[warningKey]bool{}
	for _, warning := range s.Status().GetWarnings() {
		key := warningKey{warning.GetCode(), warning.GetSite(), warning.GetClass()}
		if !s.logged[key] {
			s.options.Logger.Warn(key.code, "detail", warning.GetMessage())
		}
		current[key] = true
	}
	s.logged = current
}
