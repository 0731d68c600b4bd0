package tablestore

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// maxBeliefBytes bounds what damaged beliefs can unpack to.
const maxBeliefBytes = 256 << 20

var errBeliefsTooLarge = errors.New("they take over 1 MiB when compressed")

func (k keys) beliefs() string { return string(k) + "learnt" }

// WriteBeliefs replaces what has been learnt, in one value so that it is never half written. It returns the size of that.
func (w *Writer) WriteBeliefs(ctx context.Context, beliefs *sluicev1.Beliefs) (size int, err error) {
	plain, err := proto.Marshal(coarsened(beliefs))
	if err != nil {
		return 0, err
	}
	packed, err := compress(plain)
	if err == nil && len(packed) > maxRequestBytes {
		err = errBeliefsTooLarge
	}
	if err == nil {
		err = w.commit(ctx, []clientv3.Op{clientv3.OpPut(w.keys.beliefs(), string(packed))})
	}
	if err != nil {
		return len(packed), fmt.Errorf("write %s to etcd: %w", w.keys.beliefs(), err)
	}
	return len(packed), nil
}

// coarsened drops the digits that are only noise, which would not compress.
func coarsened(beliefs *sluicev1.Beliefs) *sluicev1.Beliefs {
	const noiseBits = 1<<41 - 1 // leaves a precision of one part in 2,000
	beliefs = proto.CloneOf(beliefs)
	for _, site := range beliefs.GetSites() {
		for _, t := range site.GetServiceTimes() {
			for _, figure := range []*float64{&t.Seconds, &t.StandardError, &t.Jobs, &t.Scv} {
				*figure = math.Float64frombits(math.Float64bits(*figure) &^ noiseBits)
			}
		}
	}
	return beliefs
}

// ReadBeliefs returns nil if none are stored, and ErrDamaged if they cannot be read.
func (w *Writer) ReadBeliefs(ctx context.Context) (*sluicev1.Beliefs, error) {
	response, err := w.etcd.GetLarge(ctx, w.keys.beliefs())
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", w.keys.beliefs(), err)
	}
	if len(response.Kvs) == 0 {
		return nil, nil
	}
	beliefs := &sluicev1.Beliefs{}
	if err := decompress(bytes.NewReader(response.Kvs[0].Value), maxBeliefBytes, beliefs); err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrDamaged, w.keys.beliefs(), err)
	}
	return beliefs, nil
}

func compress(plain []byte) ([]byte, error) {
	var packed bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed) // The level is valid.
	_, err := packer.Write(plain)
	err = errors.Join(err, packer.Close())
	return packed.Bytes(), err
}

func decompress(packed io.Reader, mostBytes int64, into proto.Message) error {
	unpacker, err := gzip.NewReader(packed)
	if err != nil {
		return err
	}
	plain, err := io.ReadAll(io.LimitReader(unpacker, mostBytes))
	if err != nil {
		return err
	}
	return proto.Unmarshal(plain, into)
}
