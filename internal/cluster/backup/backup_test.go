package backup_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/cluster/backup"
	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// publish makes n generations, each of which sends all work to a site of its own.
func publish(t *testing.T, store *tablestore.Writer, site string, n int) {
	t.Helper()
	for i := range n {
		row := &sluicev1.Row{Class: "web", Origin: "o", From: "o", Weights: map[string]float64{fmt.Sprint(site, i+1): 1}}
		check(store.Archive(t.Context(), must(store.Publish(t.Context(), &sluicev1.Table{Routing: []*sluicev1.Row{row}}))))
	}
}

func throughAFile(b *tablestore.Backup) *tablestore.Backup {
	return must(tablestore.ReadBackup(bytes.NewReader(must(b.Encode()))))
}

func keysUnder(t *testing.T, client *clientv3.Client, prefix string) (names []string) {
	t.Helper()
	for _, kv := range must(client.Get(t.Context(), prefix, clientv3.WithPrefix())).Kvs {
		if name := strings.TrimPrefix(string(kv.Key), prefix); !strings.Contains(name, "history/") && !strings.Contains(name, "tables/") {
			names = append(names, name)
		}
	}
	return names
}

func TestRestoreOverAFleetThatHasGoneFurther(t *testing.T) {
	ctx, client := t.Context(), etcdtest.New(t)
	publish(t, tablestore.NewWriter(client, "/from"), "saved", 3)
	large := strings.Repeat("x", 1<<20)
	for key, value := range map[string]string{
		"learnt/0": large, "learnt/1": large, "leader": "{}", "writing": "4-x", "tables/4-x/o/000000": "{",
		"history/00000000000000000004/000000": "half",
	} {
		must(client.Put(ctx, "/from/"+key, value))
	}
	saved := throughAFile(must(backup.Take(ctx, client, "/from")))

	live := tablestore.NewWriter(client, "/to")
	leader := election.New(client, election.Options{Key: "/to/leader", Lease: time.Hour})
	check(leader.Poll(ctx))
	live.Fence(leader.State().Term, leader.State().Fence)
	publish(t, live, "live", 40)
	check(live.WriteOverrides(ctx, &sluicev1.Overrides{Frozen: true}, 0))
	must(client.Put(ctx, "/to/learnt/2", "stale"))
	must(client.Put(ctx, "/together/key", "a neighbour's"))

	if generation := must(backup.Restore(ctx, client, "/to", saved)); generation != 41 {
		t.Errorf("generation 40 was followed by %d", generation)
	}
	if got := keysUnder(t, client, "/to"); !slices.Equal(got, []string{"/current", "/learnt/0", "/learnt/1", "/overrides", "/receipt", "gether/key"}) {
		t.Errorf("the keys are %q", got)
	}
	if _, err := live.Publish(ctx, &sluicev1.Table{}); !errors.Is(err, tablestore.ErrConflict) {
		t.Errorf("the old leader got %v", err)
	}
	next := tablestore.NewWriter(client, "/to")
	if overrides, _, err := next.ReadOverrides(ctx); err != nil || overrides == nil || overrides.GetFrozen() {
		t.Errorf("the overrides are %v, with error %v", overrides, err)
	}
	if table := must(next.Read(ctx)); table.GetRouting()[0].GetWeights()["saved3"] != 1 {
		t.Errorf("the table is %v", table)
	}
	publish(t, next, "later", 1)
	if kept := must(next.Archived(ctx)); !slices.Equal(kept, []uint64{1, 2, 3, 42}) || must(next.Restore(ctx, 2)).GetRouting()[0].GetWeights()["saved2"] != 1 {
		t.Errorf("the history holds %v", kept)
	}
}

func TestFleetInsideThePrefixIsLeftAlone(t *testing.T) {
	client := etcdtest.New(t)
	publish(t, tablestore.NewWriter(client, "/sluice/eu"), "eu", 1)
	_, takeErr := backup.Take(t.Context(), client, "/sluice")
	_, restoreErr := backup.Restore(t.Context(), client, "/sluice", must(backup.Take(t.Context(), client, "/sluice/eu")))
	if !strings.Contains(fmt.Sprint(takeErr), "another fleet") || !strings.Contains(fmt.Sprint(restoreErr), "another fleet") {
		t.Errorf("got %v and %v", takeErr, restoreErr)
	}
	if got := keysUnder(t, client, "/sluice/eu/"); !slices.Contains(got, "current") {
		t.Errorf("the keys are %q", got)
	}
}

func TestEveryDamagedFileIsRefused(t *testing.T) {
	client := etcdtest.New(t)
	publish(t, tablestore.NewWriter(client, ""), "a", 1)
	file := must(must(backup.Take(t.Context(), client, "")).Encode())
	sealed := func(body string) []byte {
		content := "sluice backup 1\n" + body + "\n"
		return fmt.Appendf(nil, "%ssha256 %x\n", content, sha256.Sum256([]byte(content)))
	}
	if b, err := tablestore.ReadBackup(bytes.NewReader(sealed(`{"keys":{"overrides":"eyJmcm96ZW4iOnRydWV9"}}`))); err != nil || !b.Overrides.GetFrozen() {
		t.Fatalf("a file as the manual describes it gave %v", err)
	}
	damaged := [][]byte{
		append(bytes.Clone(file), file...), sealed(`{}`), sealed(`[`), sealed(`{"keys":{"leader":"e30="}}`), sealed(`{"keys":{"overrides":"eA=="}}`),
		sealed(`{"keys":{"current":"e30="}}`), sealed(`{"keys":{"history/00000000000000000001/000000":"eA=="}}`),
	}
	for i := range file {
		flipped := bytes.Clone(file)
		flipped[i] ^= 1
		damaged = append(damaged, file[:i], flipped)
	}
	for _, content := range damaged {
		if _, err := tablestore.ReadBackup(bytes.NewReader(content)); err == nil {
			t.Errorf("this was accepted:\n%s", content)
		}
	}
}

// After a crash the log may hold what the database does not.
func TestDirectoryWhoseDatabaseIsBehind(t *testing.T) {
	dir := t.TempDir()
	database := filepath.Join(dir, "etcd/member/snap/db")
	var first []byte
	for _, site := range []string{"old", "new"} {
		etcd := etcdtest.Start(t, dir)
		publish(t, tablestore.NewWriter(etcdtest.Connect(t, etcd.Endpoint()), ""), site, 1)
		if etcd.Close(); first == nil {
			first = must(os.ReadFile(database))
		}
	}
	check(os.WriteFile(database, first, 0o600))
	saved, doubt, err := backup.TakeFromDir(t.Context(), dir, "")
	if err != nil || doubt != nil || saved.Table.GetRouting()[0].GetWeights()["new1"] != 1 {
		t.Errorf("got %v, with doubt %v and error %v", saved, doubt, err)
	}
	if !bytes.Equal(first, must(os.ReadFile(database))) {
		t.Error("the database was changed")
	}
}
