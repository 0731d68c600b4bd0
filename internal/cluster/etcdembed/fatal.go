package etcdembed

import (
	"errors"
	"fmt"
	"io"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// fatalHook turns the log entries with which etcd ends the process, as on a full disk, into a failure of the member.
type fatalHook struct{ etcd *Etcd }

func (h fatalHook) OnWrite(entry *zapcore.CheckedEntry, fields []zapcore.Field) {
	cause := errors.New(entry.Message)
	for _, field := range fields {
		if err, is := field.Interface.(error); is {
			cause = fmt.Errorf("%w: %w", cause, err)
		}
	}
	h.etcd.fail(cause)
	// etcd must not go on, and its deferred calls must not write either.
	select {}
}

// logger prints nothing, since etcd logs a normal shutdown as errors.
func (e *Etcd) logger() *zap.Logger {
	core := zapcore.NewCore(zapcore.NewConsoleEncoder(zapcore.EncoderConfig{}), zapcore.AddSync(io.Discard), zapcore.PanicLevel)
	return zap.New(core, zap.WithPanicHook(fatalHook{e}), zap.WithFatalHook(fatalHook{e}))
}
