package tablestore_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// marked returns a table whose every row sends all work to one site, so that a mix of two shows.
func marked(site string, origins, classes int) *sluicev1.Table {
	table := &sluicev1.Table{}
	for o := range origins {
		for c := range classes {
			origin := fmt.Sprintf("o%03d", o)
			table.Routing = append(table.Routing, &sluicev1.Row{Class: fmt.Sprint("c", c), Origin: origin, From: origin, Weights: map[string]float64{site: 1}})
		}
	}
	return table
}

func sameRows(a, b []*sluicev1.Row) bool {
	return slices.EqualFunc(a, b, func(x, y *sluicev1.Row) bool { return proto.Equal(x, y) })
}

func expectStored(t *testing.T, client *clientv3.Client, want *sluicev1.Table) {
	t.Helper()
	got, err := tablestore.NewReader(client, "", "").Read(t.Context())
	if err != nil || !sameRows(got.GetRouting(), want.GetRouting()) {
		t.Fatalf("read %d rows and error %v, not the %d rows expected", len(got.GetRouting()), err, len(want.GetRouting()))
	}
}

// countKeys leaves out the receipt, which every write replaces.
func countKeys(t *testing.T, client *clientv3.Client) int64 {
	t.Helper()
	return must(client.Get(t.Context(), "/sluice/", clientv3.WithPrefix(), clientv3.WithCountOnly())).Count - 1
}

func TestNamesAndPrefixesStayApart(t *testing.T) {
	client := etcdtest.New(t)
	origins := []string{"a", "a/b", "a%2Fb", "a b", "a+b", "..", "\x00\n\"ü"}
	table := &sluicev1.Table{}
	for _, origin := range origins {
		table.Routing = append(table.Routing, &sluicev1.Row{Class: "<c>", Origin: origin, From: origin, Weights: map[string]float64{origin: 1}})
	}
	must(tablestore.NewWriter(client, "/fleet/").Publish(t.Context(), table))
	must(tablestore.NewWriter(client, "/fleet2").Publish(t.Context(), marked("x", 1, 1)))
	for i, origin := range origins {
		if got := must(tablestore.NewReader(client, "/fleet", origin).Read(t.Context())); !sameRows(got.GetRouting(), table.GetRouting()[i:i+1]) {
			t.Errorf("origin %q read %v", origin, got)
		}
	}
	if got := must(tablestore.NewReader(client, "/fleet", "other").Read(t.Context())); got.GetGeneration() != 1 || len(got.GetRouting()) != 0 {
		t.Errorf("an origin with no rows read %v", got)
	}
}

func TestWritesOnlyOnChangeAndKeepsTwoGenerations(t *testing.T) {
	client := etcdtest.New(t)
	for i := range 5 {
		// A new writer each time, as after a restart.
		first := must(tablestore.NewWriter(client, "").Publish(t.Context(), marked(fmt.Sprint(i), 3, 2)))
		before := must(client.Get(t.Context(), "x")).Header.Revision
		again := must(tablestore.NewWriter(client, "").Publish(t.Context(), marked(fmt.Sprint(i), 3, 2)))
		if after := must(client.Get(t.Context(), "x")).Header.Revision; after != before {
			t.Errorf("the same rows moved the revision from %d to %d", before, after)
		}
		if first.GetGeneration() != uint64(i+1) || !proto.Equal(first, again) {
			t.Errorf("publish %d gave %v and then %v", i, first, again)
		}
	}
	if keys := countKeys(t, client); keys != 1+2*3 {
		t.Errorf("%d keys are left", keys)
	}
}

func TestLargeTablesAreNeverTorn(t *testing.T) {
	client := etcdtest.New(t)
	// 5 MiB, in which each origin alone is more than a request may hold.
	large := func(mark int) *sluicev1.Table { return marked(strings.Repeat(fmt.Sprint(mark), 16<<10), 2, 160) }
	writer := tablestore.NewWriter(client, "")
	must(writer.Publish(t.Context(), large(1)))
	const last = 4
	var readers sync.WaitGroup
	for origin, rows := range map[string]int{"": 320, "o000": 160, "o001": 160} {
		readers.Go(func() {
			reader := tablestore.NewReader(client, "", origin)
			for {
				got, err := reader.Read(t.Context())
				if err != nil || len(got.GetRouting()) != rows {
					t.Errorf("read %d rows, error %v", len(got.GetRouting()), err)
					return
				}
				mark := strings.Repeat(fmt.Sprint(got.GetGeneration()), 16<<10)
				if slices.ContainsFunc(got.GetRouting(), func(row *sluicev1.Row) bool { return row.GetWeights()[mark] != 1 }) {
					t.Errorf("generation %d holds another's rows", got.GetGeneration())
				}
				if got.GetGeneration() == last {
					return
				}
				reader.AwaitChange(t.Context())
			}
		})
	}
	for mark := 2; mark <= last; mark++ {
		must(writer.Publish(t.Context(), large(mark)))
		must(client.Compact(t.Context(), must(client.Get(t.Context(), "x")).Header.Revision))
	}
	readers.Wait()
}

func TestRowTooLarge(t *testing.T) {
	_, err := tablestore.NewWriter(etcdtest.New(t), "").Publish(t.Context(), marked(strings.Repeat("x", 2<<20), 1, 1))
	if err == nil || !strings.Contains(err.Error(), "a row may take") {
		t.Fatalf("got %v", err)
	}
}

// faultyKV lets a test step in around a client's requests.
type faultyKV struct {
	clientv3.KV
	aroundCommit func(commit func() error) error
	beforeGet    func(key string)
}

func (kv faultyKV) Get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	if kv.beforeGet != nil {
		kv.beforeGet(key)
	}
	return kv.KV.Get(ctx, key, options...)
}

func (kv faultyKV) Txn(ctx context.Context) clientv3.Txn {
	return faultyTxn{kv.KV.Txn(context.WithoutCancel(ctx)), kv.aroundCommit}
}

type faultyTxn struct {
	clientv3.Txn
	around func(commit func() error) error
}

func (t faultyTxn) If(conditions ...clientv3.Cmp) clientv3.Txn {
	return faultyTxn{t.Txn.If(conditions...), t.around}
}

func (t faultyTxn) Then(ops ...clientv3.Op) clientv3.Txn {
	return faultyTxn{t.Txn.Then(ops...), t.around}
}

func (t faultyTxn) Else(ops ...clientv3.Op) clientv3.Txn {
	return faultyTxn{t.Txn.Else(ops...), t.around}
}

func (t faultyTxn) Commit() (response *clientv3.TxnResponse, err error) {
	err = t.around(func() (err error) {
		response, err = t.Txn.Commit()
		return err
	})
	return response, err
}

// writerWithFault returns a writer whose nth transaction goes through fault.
func writerWithFault(client *clientv3.Client, n int, fault func(commit func() error) error) *tablestore.Writer {
	var left atomic.Int64
	left.Store(int64(n) + 1) // A new writer's first transaction only finds the receipt.
	return tablestore.NewWriter(&clientv3.Client{KV: faultyKV{KV: client.KV, aroundCommit: func(commit func() error) error {
		if left.Add(-1) == 0 {
			return fault(commit)
		}
		return commit()
	}}}, "")
}

// A table of 150 origins takes four transactions: the claim, two batches and the switch.
const manyOrigins, transactions = 150, 4

func TestFailureAtEveryStep(t *testing.T) {
	client := etcdtest.New(t)
	for step := 1; step <= transactions; step++ {
		for _, applied := range []bool{false, true} {
			old, next := marked("old", 1, 1), marked("next", manyOrigins, 1)
			must(tablestore.NewWriter(client, "").Publish(t.Context(), old))
			_, err := writerWithFault(client, step, func(commit func() error) error {
				if applied {
					return errors.Join(commit(), context.DeadlineExceeded)
				}
				return context.DeadlineExceeded
			}).Publish(t.Context(), next)
			if switched := applied && step == transactions; switched != (err == nil) {
				t.Fatalf("step %d, applied %v: error %v", step, applied, err)
			} else if switched {
				expectStored(t, client, next)
				continue
			}
			expectStored(t, client, old)
			must(tablestore.NewWriter(client, "").Publish(t.Context(), marked("later", 1, 1)))
			if keys := countKeys(t, client); keys != 3 {
				t.Errorf("step %d, applied %v: %d keys are left", step, applied, keys)
			}
		}
	}
}

// A member that hung may carry out its copy of a request at any later moment.
func TestEveryWriteRepeatedAtEveryLaterStep(t *testing.T) {
	client := etcdtest.New(t)
	var sent []func() error
	var sending sync.Mutex
	writer := tablestore.NewWriter(&clientv3.Client{KV: faultyKV{KV: client.KV, aroundCommit: func(commit func() error) error {
		sending.Lock()
		defer sending.Unlock()
		sent = append(sent, commit)
		for _, again := range sent {
			if err := again(); err != nil {
				return err
			}
		}
		return commit()
	}}}, "")
	for _, site := range []string{"a", "b", "c"} {
		table := must(writer.Publish(t.Context(), marked(site, manyOrigins, 1)))
		if err := writer.Archive(t.Context(), table); err != nil {
			t.Fatal(err)
		}
		expectStored(t, client, table)
	}
	if kept := must(writer.Archived(t.Context())); !slices.Equal(kept, []uint64{1, 2, 3}) {
		t.Errorf("the history holds %v", kept)
	}
}

func TestRivalAtEveryStep(t *testing.T) {
	client := etcdtest.New(t)
	must(tablestore.NewWriter(client, "").Publish(t.Context(), marked("old", 1, 1)))
	for step := 1; step <= transactions; step++ {
		rival := marked(fmt.Sprint("rival", step), 2, 1)
		_, err := writerWithFault(client, step, func(commit func() error) error {
			must(tablestore.NewWriter(client, "").Publish(t.Context(), rival))
			return commit()
		}).Publish(t.Context(), marked("loser", manyOrigins, 1))
		if !errors.Is(err, tablestore.ErrConflict) {
			t.Errorf("step %d: got %v", step, err)
		}
		expectStored(t, client, rival)
	}
}

func TestDeposedAtEveryStep(t *testing.T) {
	client, old := etcdtest.New(t), marked("old", 1, 1)
	must(tablestore.NewWriter(client, "").Publish(t.Context(), old))
	for step := 1; step <= transactions; step++ {
		must(client.Put(t.Context(), "/office", "held"))
		var fell int64
		writer := writerWithFault(client, step, func(commit func() error) error {
			fell = must(client.Delete(t.Context(), "/office")).Header.Revision
			return commit()
		})
		writer.Fence("term", clientv3.Compare(clientv3.Value("/office"), "=", "held"))
		_, err := writer.Publish(t.Context(), marked("deposed", manyOrigins, 1))
		for _, err := range []error{err, writer.Archive(t.Context(), old), writer.WriteOverrides(t.Context(), &sluicev1.Overrides{Frozen: true}, 0)} {
			if !errors.Is(err, tablestore.ErrConflict) {
				t.Errorf("step %d: got %v", step, err)
			}
		}
		if now := must(client.Get(t.Context(), "/office")).Header.Revision; now != fell {
			t.Errorf("step %d: %d writes followed the fall", step, now-fell)
		}
		expectStored(t, client, old)
	}
}

func TestTableRemovedBetweenPointerAndRows(t *testing.T) {
	for compact, want := range map[bool]string{false: "a", true: "c"} {
		client := etcdtest.New(t)
		writer := tablestore.NewWriter(client, "")
		must(writer.Publish(t.Context(), marked("a", 1, 1)))
		overtake := sync.OnceFunc(func() {
			must(writer.Publish(t.Context(), marked("b", 1, 1)))
			must(writer.Publish(t.Context(), marked("c", 1, 1)))
			if compact {
				must(client.Compact(t.Context(), must(client.Get(t.Context(), "x")).Header.Revision))
			}
		})
		expectStored(t, &clientv3.Client{KV: faultyKV{KV: client.KV, beforeGet: func(key string) {
			if strings.Contains(key, "tables") {
				overtake()
			}
		}}}, marked(want, 1, 1))
	}
}

func TestDamageIsNoticedAndRepaired(t *testing.T) {
	client := etcdtest.New(t)
	table, writer := marked("a", 2, 1), tablestore.NewWriter(client, "")
	must(tablestore.NewWriter(client, "").Publish(t.Context(), table))
	must(client.Delete(t.Context(), "/sluice/tables/", clientv3.WithPrefix()))
	if _, err := tablestore.NewReader(client, "", "o001").Read(t.Context()); !errors.Is(err, tablestore.ErrDamaged) {
		t.Errorf("a scheduler got %v", err)
	}
	if _, err := writer.Read(t.Context()); !errors.Is(err, tablestore.ErrDamaged) {
		t.Errorf("the writer got %v", err)
	}
	must(writer.Publish(t.Context(), table))
	expectStored(t, client, table)
}

// The fixture is as "etcdctl get --prefix" prints it. Every later version must read it: never edit it.
func TestFormat1(t *testing.T) {
	fixture := string(must(os.ReadFile("testdata/format1.txt")))
	const east = "us/east ü"
	want := []*sluicev1.Row{
		{Class: "search", Origin: "fra", From: "fra", Weights: map[string]float64{"fra": 0.8, east: 0.2}},
		{Class: "report", Origin: "fra", Task: "render", From: east, Weights: map[string]float64{"fra": 1}},
		{Class: "search", Origin: east, From: east, Weights: map[string]float64{east: 1}},
	}
	withNewFields := strings.NewReplacer(`"parts"`, `"new":{"a":[1]},"parts"`, `"class"`, `"hint":2,"class"`).Replace(fixture)
	client := etcdtest.New(t)
	for _, text := range []string{fixture, withNewFields} {
		for pair := range slices.Chunk(strings.Split(strings.TrimSpace(text), "\n"), 2) {
			must(client.Put(t.Context(), pair[0], pair[1]))
		}
		expectStored(t, client, &sluicev1.Table{Routing: want})
		got := must(tablestore.NewReader(client, "", east).Read(t.Context()))
		if !sameRows(got.GetRouting(), want[2:]) || got.GetGeneration() != 7 || got.GetReason() != "first table" ||
			got.GetPublishedAt().AsTime().UnixMilli() != 1767323045500 || got.GetBasis().GetReportingSites() != 2 || !got.GetBasis().GetNeedsModel() {
			t.Errorf("read %v", got)
		}
	}
}

// These fixtures are the operators' keys of format 1, and are never edited either.
func TestFormat1OverridesAndHistory(t *testing.T) {
	client := etcdtest.New(t)
	key, value, _ := strings.Cut(string(must(os.ReadFile("testdata/format1-operator.txt"))), "\n")
	must(client.Put(t.Context(), key, value))
	must(client.Put(t.Context(), "/sluice/history/00000000000000000005/000000", string(must(os.ReadFile("testdata/format1-history.gz")))))
	writer, weights := tablestore.NewWriter(client, ""), map[string]float64{"fra": 1}
	want := &sluicev1.Overrides{Drained: []string{"iad"}, Pins: []*sluicev1.Pin{{Class: "search", Origin: "fra", Weights: weights}}, Frozen: true, RolledBackTo: 5}
	if got, _, err := writer.ReadOverrides(t.Context()); !proto.Equal(got, want) {
		t.Errorf("read %v and error %v", got, err)
	}
	if got := must(writer.Restore(t.Context(), 5)); !sameRows(got.GetRouting(), []*sluicev1.Row{{Class: "search", Origin: "fra", From: "fra", Weights: weights}}) {
		t.Errorf("restored %v", got)
	}
}

func TestForeignPointerIsNeitherReadNorOverwritten(t *testing.T) {
	client := etcdtest.New(t)
	for value, want := range map[string]string{
		`{"format":2,"generation":"x"}`: "it is format 2",
		`hello`:                         "not a Sluice table pointer",
		`{}`:                            "not a Sluice table pointer",
	} {
		must(client.Put(t.Context(), "/sluice/current", value))
		writer := tablestore.NewWriter(client, "")
		_, readErr := writer.Read(t.Context())
		_, writeErr := writer.Publish(t.Context(), marked("a", 1, 1))
		if !strings.Contains(fmt.Sprint(readErr), want) || !strings.Contains(fmt.Sprint(writeErr), want) {
			t.Errorf("%s: got %v and %v", value, readErr, writeErr)
		}
	}
}

func freeURL() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = listener.Close() }()
	return "http://" + listener.Addr().String()
}

func TestInstalledEtcd(t *testing.T) {
	for _, program := range []string{"etcd", "etcdctl"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
	endpoint, peer := freeURL(), freeURL()
	etcd := exec.Command("etcd", "--data-dir", t.TempDir(), "--listen-client-urls", endpoint, "--advertise-client-urls", endpoint,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	if err := etcd.Start(); err != nil {
		t.Fatal(err)
	}
	ctx, exited := context.WithCancel(t.Context())
	go func() { _ = etcd.Wait(); exited() }()
	defer func() { _ = etcd.Process.Kill(); <-ctx.Done() }()

	client := etcdtest.Connect(t, endpoint)
	if _, err := client.Get(ctx, "x"); err != nil {
		t.Skip("the installed etcd did not start:", err)
	}
	writer := tablestore.NewWriter(client, "")
	for _, table := range []*sluicev1.Table{marked(strings.Repeat("x", 16<<10), 1, 320), marked("a", 300, 1), marked("b", 1, 1)} {
		must(writer.Publish(ctx, table))
		expectStored(t, client, table)
	}
	listing := must(exec.Command("etcdctl", "--endpoints", endpoint, "get", "--prefix", "/sluice/tables/3-").Output())
	if want := `{"parts":1,"routing":[{"class":"c0","origin":"o000","from":"o000","weights":{"b":1}}]}`; !strings.Contains(string(listing), "/o000/000000\n"+want) {
		t.Errorf("etcdctl printed %s", listing)
	}
}
