package tablestore

import (
	"encoding/json"
	"testing"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// FuzzStoredValues holds whatever is read from a key to read the same once it is written again.
func FuzzStoredValues(f *testing.F) {
	f.Add([]byte(`{"format":1,"generation":7,"id":"x","parts":1,"digest":"d","published_at":"2026-01-02T03:04:05Z","shed":{"web":0.25}}`))
	f.Add([]byte(`{"format":2,"id":[]}`))
	f.Add([]byte(`{"parts":1,"routing":[{"class":"web","origin":"a/b","from":"a/b","weights":{"a":0.25,"b":"NaN"},"hints":{"rate":3},"later":1}]}`))
	f.Add([]byte(`{"parts":-1,"routing":[null]}`))
	f.Fuzz(func(t *testing.T, value []byte) {
		if p, err := decodePointer(value); err == nil {
			// Some times can be read but not written.
			if written, err := json.Marshal(p); err == nil {
				if again, err := decodePointer(written); err != nil || !proto.Equal(p.table(nil), again.table(nil)) {
					t.Fatalf("%s reads back as %v, %v", written, again, err)
				}
			}
		}
		rows, _, _ := decodePart(value)
		for _, row := range rows {
			entries, err := encodeRows([]*sluicev1.Row{row})
			if err != nil {
				t.Fatal(err)
			}
			if again, parts, err := decodePart([]byte(entries[0].value)); err != nil || parts != 1 || !proto.Equal(again[0], row) {
				t.Fatalf("%v reads back as %v, %v", row, again, err)
			}
		}
	})
}
