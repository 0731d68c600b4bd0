package proxy

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"time"
)

const (
	maxRequestHeaderBytes  = 64 << 10
	maxResponseHeaderBytes = 256 << 10
	maxStreamsPerConn      = 250

	// arrivalGrace lets requests that were on their way when the listener closed be read.
	// The server drops any that it reads after its Shutdown has begun.
	arrivalGrace = 200 * time.Millisecond
	drainPoll    = 10 * time.Millisecond
)

type connKey struct{}

// Serve takes requests until ctx ends, and returns when those in flight have ended or been cut off.
// It closes the listener.
func (p *Proxy) Serve(ctx context.Context, listener net.Listener) error {
	serving, cutOff := context.WithCancel(context.WithoutCancel(ctx))
	defer cutOff()
	server := p.newServer(serving)
	defer func() { _ = server.Close() }()
	var err error
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if server.TLSConfig != nil {
			err = server.ServeTLS(listener, "", "")
		} else {
			err = server.Serve(listener)
		}
	}()
	select {
	case <-stopped:
		return err
	case <-ctx.Done():
	}
	p.draining.Store(true)
	p.options.Logger.Info("draining", "in_flight", p.active.Load())
	time.Sleep(p.options.Timeouts.DrainDelay)
	_ = listener.Close()
	<-stopped
	time.Sleep(arrivalGrace)
	p.drain(serving, server)
	return nil
}

func (p *Proxy) newServer(serving context.Context) *http.Server {
	timeouts := p.options.Timeouts
	server := &http.Server{
		Handler: p, Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true, ErrorLog: p.libraryLog,
		ReadHeaderTimeout: timeouts.Header, IdleTimeout: timeouts.Idle, MaxHeaderBytes: maxRequestHeaderBytes,
		HTTP2:       &http.HTTP2Config{MaxConcurrentStreams: maxStreamsPerConn, WriteByteTimeout: timeouts.Client},
		BaseContext: func(net.Listener) context.Context { return serving },
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
	}
	files := p.options.ListenerTLS
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(files != nil)
	server.Protocols.SetUnencryptedHTTP2(files == nil)
	if files != nil {
		server.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &files.Config().Certificates[0], nil
		}}
	}
	return server
}

// drain waits for upgraded connections too, which the server has let go of.
func (p *Proxy) drain(ctx context.Context, server *http.Server) {
	ctx, cancel := context.WithTimeout(ctx, p.options.Timeouts.Drain)
	defer cancel()
	_ = server.Shutdown(ctx) // What is left is counted below.
	for p.active.Load() > 0 && ctx.Err() == nil {
		time.Sleep(drainPoll)
	}
	if left := p.active.Load(); left > 0 {
		p.options.Logger.Warn("cutting off what has not ended in time", "in_flight", left)
	}
}
