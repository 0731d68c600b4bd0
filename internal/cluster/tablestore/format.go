// Package tablestore keeps the routing table in etcd, in the format that docs/reference/table.md describes.
//
// A table may be larger than one etcd request, so its rows are written in parts under a
// directory that nobody reads yet, and one small key, the pointer, is then switched to it.
// Readers fetch the parts at the revision at which they saw the pointer, so nothing that a
// writer does afterwards can tear what they read.
package tablestore

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/numeric/parallel"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// DefaultPrefix is where the keys live unless another prefix is chosen.
const DefaultPrefix = "/sluice"

const (
	format = 1

	// etcd's defaults allow a request 1.5 MiB and 128 operations.
	maxRequestBytes = 1 << 20
	maxRequestOps   = 100
	// partBytes is where a part is cut. A single row may be larger, up to a whole request.
	partBytes = 256 << 10
	// rowWork is roughly the operations that encoding a row takes.
	rowWork = 1e4
)

// ErrNewerFormat means that the table was written by a later, incompatible version.
var ErrNewerFormat = errors.New("the routing table is in a newer format")

// keys names the keys under one prefix, which it holds with a final slash.
type keys string

func newKeys(prefix string) keys {
	if prefix == "" {
		prefix = DefaultPrefix
	}
	return keys(strings.TrimRight(prefix, "/") + "/")
}

func (k keys) pointer() string        { return string(k) + "current" }
func (k keys) leader() string         { return string(k) + "leader" }
func (k keys) claim() string          { return string(k) + "writing" }
func (k keys) receipt() string        { return string(k) + "receipt" }
func (k keys) tables() string         { return string(k) + "tables/" }
func (k keys) table(id string) string { return k.tables() + id + "/" }

// originDir percent-encodes every byte but RFC 3986's unreserved ones.
func originDir(origin string) string {
	return strings.ReplaceAll(url.QueryEscape(origin), "+", "%20") + "/"
}

// pointer is the value of the key that names the table in force.
type pointer struct {
	Format         int       `json:"format"`
	Generation     uint64    `json:"generation"`
	ID             string    `json:"id"`
	Parts          int       `json:"parts"`
	Digest         string    `json:"digest"`
	PublishedAt    time.Time `json:"published_at"`
	Reason         string    `json:"reason"`
	ReportingSites uint32    `json:"reporting_sites"`
	NeedsModel     bool      `json:"needs_model"`

	Shed map[string]float64 `json:"shed,omitempty"`
}

func decodePointer(value []byte) (pointer, error) {
	// A later format may give the other fields other types.
	var version struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(value, &version) == nil && version.Format > format {
		return pointer{}, fmt.Errorf("%w: it is format %d and this version of Sluice reads format %d; upgrade",
			ErrNewerFormat, version.Format, format)
	}
	var p pointer
	if err := json.Unmarshal(value, &p); err != nil {
		return pointer{}, fmt.Errorf("not a Sluice table pointer: %w", err)
	}
	if p.Format != format || p.ID == "" {
		return pointer{}, errors.New("not a Sluice table pointer: it needs a format and an id")
	}
	return p, nil
}

func (p pointer) table(rows []*sluicev1.Row) *sluicev1.Table {
	return &sluicev1.Table{
		Generation:  p.Generation,
		Routing:     rows,
		PublishedAt: timestamppb.New(p.PublishedAt),
		Reason:      p.Reason,
		Basis:       &sluicev1.Basis{ReportingSites: p.ReportingSites, NeedsModel: p.NeedsModel},
		Shed:        p.Shed,
	}
}

// part is the value of a key that holds some of one origin's rows.
type part struct {
	// Parts counts the origin's parts, so that a reader can tell that it has them all.
	Parts   int             `json:"parts"`
	Routing []*sluicev1.Row `json:"routing"`
}

// entry is an encoded part, with its key relative to the table's directory.
type entry struct{ key, value string }

func encodeRows(rows []*sluicev1.Row) ([]entry, error) {
	texts, errs := make([][]byte, len(rows)), make([]error, len(rows))
	parallel.Ranges(len(rows), rowWork*float64(len(rows)), func(from, to int) {
		for i := from; i < to; i++ {
			texts[i], errs[i] = encodeRow(rows[i])
		}
	})
	byOrigin := map[string][][][]byte{} // the rows of each part
	filled := map[string]int{}
	for i, row := range rows {
		if errs[i] != nil {
			return nil, fmt.Errorf("the row of class %q from %q: %w", row.GetClass(), row.GetOrigin(), errs[i])
		}
		dir := originDir(row.GetOrigin())
		if filled[dir] == 0 || filled[dir]+len(texts[i]) > partBytes {
			byOrigin[dir], filled[dir] = append(byOrigin[dir], nil), 0
		}
		last := &byOrigin[dir][len(byOrigin[dir])-1]
		*last = append(*last, texts[i])
		filled[dir] += len(texts[i])
	}
	var entries []entry
	for _, dir := range slices.Sorted(maps.Keys(byOrigin)) {
		for i, texts := range byOrigin[dir] {
			// Marshalling a part would scan every row again.
			value := fmt.Sprintf(`{"parts":%d,"routing":[%s]}`, len(byOrigin[dir]), bytes.Join(texts, []byte(",")))
			entries = append(entries, entry{fmt.Sprintf("%s%06d", dir, i), value})
		}
	}
	return entries, nil
}

func encodeRow(row *sluicev1.Row) ([]byte, error) {
	// For a row this is protobuf's JSON with the fields' own names, several times faster than protojson makes it.
	text, err := json.Marshal(row)
	if len(text) > maxRequestBytes {
		return nil, fmt.Errorf("it takes %d bytes, and a row may take %d", len(text), maxRequestBytes)
	}
	return text, err
}

func decodePart(value []byte) (rows []*sluicev1.Row, parts int, err error) {
	var p part
	if err := json.Unmarshal(value, &p); err != nil {
		return nil, 0, err
	}
	if slices.Contains(p.Routing, nil) {
		return nil, 0, errors.New("a row is null")
	}
	return p.Routing, p.Parts, nil
}

func digest(entries []entry) string {
	sum := sha256.New()
	for _, e := range entries {
		fmt.Fprintln(sum, e.key, e.value)
	}
	return hex.EncodeToString(sum.Sum(nil))
}
