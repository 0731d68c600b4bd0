//go:build linux

package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A run that finds nothing means little unless the audit can find something.
func TestAuditFindsEachKindOfHarm(t *testing.T) {
	type write struct {
		key, value string // an empty value deletes
		lease      int64
	}
	const part = `{"parts":1,"routing":[]}`
	elect := func(lease int64) write { return write{"leader", `{"address":"x"}`, lease} }
	stage := write{key: "tables/1-a-x/s0/000000", value: part}
	point := write{key: "current", value: fmt.Sprintf(`{"generation":1,"id":"1-a-x","parts":1,"digest":"%x"}`, sha256.Sum256([]byte("s0/000000 "+part+"\n")))}
	for _, c := range []struct {
		want    string
		history []write
	}{
		{"<nil>", []write{elect(0xa), stage, point, elect(0xb)}},
		{"deposed leader", []write{elect(0xa), {key: "leader"}, stage}},
		{"deposed leader", []write{elect(0xa), stage, elect(0xb), point}},
		{"deposed leader", []write{{key: "overrides", value: "{}"}}},
		{"0 of 1 parts", []write{elect(0xa), point}},
		{"wrong digest", []write{elect(0xa), {key: stage.key, value: "{}"}, point}},
		{"while it was in force", []write{elect(0xa), stage, point, {key: stage.key}}},
		{"was followed by", []write{elect(0xa), stage, point, point}},
	} {
		a := &audit{ledgers: map[string]*ledger{"/f": {origin: origin, parts: map[string][]byte{}, rows: map[edition]string{}}}}
		for i, w := range c.history {
			a.replay([]*clientv3.Event{{Kv: &mvccpb.KeyValue{Key: []byte("/f/" + w.key), Value: []byte(w.value), Lease: w.lease, ModRevision: int64(i + 1)}}})
		}
		if got := fmt.Sprint(errors.Join(a.violations...)); !strings.Contains(got, c.want) {
			t.Errorf("%v: got %s, want %s", c.history, got, c.want)
		}
	}
}
