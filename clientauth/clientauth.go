// Package clientauth makes the gRPC options with which an agent, a scheduler or any other client
// checks an optimizer's certificate and proves who it is.
//
//	options, err := clientauth.DialOptions(clientauth.Options{CAFile: "ca.pem", TokenFile: "fra.token"})
//	...
//	go site.Run(ctx, "optimizer.internal:7470", options...)
//	servers, err := routing.DialServers("optimizer.internal:7470", options...)
//
// The files are read again as they change, so certificates and tokens rotate without a restart.
package clientauth

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
)

// Options name a client's credentials. The zero value means plain text and none.
type Options struct {
	// CAFile holds, in PEM, the authorities that may sign the optimizer's certificate. It turns TLS on.
	CAFile string
	// CertFile and KeyFile hold the client's certificate and key in PEM, for mutual TLS.
	// Without CAFile, the system's authorities are trusted.
	CertFile, KeyFile string
	// TokenFile holds a token, which is sent with every call.
	TokenFile string
	// Insecure lets the token go in plain text to an address other than loopback.
	// It never turns off TLS or the check of a certificate.
	Insecure bool
	// Logger hears of reloads and of files that have become unusable. Nil means no logging.
	Logger *slog.Logger
}

// DialOptions reads the files, and returns options for [grpc.NewClient] or anything that passes them on.
func DialOptions(options Options) ([]grpc.DialOption, error) {
	following := keyfiles.Options{Logger: options.Logger}
	files := keyfiles.TLSFiles{Cert: options.CertFile, Key: options.KeyFile, CA: options.CAFile}
	encrypted, transport := files != keyfiles.TLSFiles{}, insecure.NewCredentials()
	if encrypted {
		loaded, err := keyfiles.LoadTLS(files, following)
		if err != nil {
			return nil, fmt.Errorf("TLS: %w", err)
		}
		transport = loaded.Client()
	}
	dial := []grpc.DialOption{grpc.WithTransportCredentials(transport)}
	if !encrypted {
		dial = append(dial, grpc.WithChainStreamInterceptor(suggestTLS))
	}
	if options.TokenFile != "" {
		token, err := keyfiles.Secret(options.TokenFile, following)
		if err != nil {
			return nil, fmt.Errorf("token: %w", err)
		}
		dial = append(dial, grpc.WithPerRPCCredentials(bearer{token, encrypted || options.Insecure}))
	}
	return dial, nil
}

// suggestTLS explains the error that plain text gets from a TLS listener. A client's first call is a stream.
func suggestTLS(
	ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	stream, err := open(ctx, desc, conn, method, options...)
	if failure := status.Convert(err); strings.Contains(failure.Message(), "server preface") {
		return nil, status.Error(failure.Code(), failure.Message()+" (if the server uses TLS, give its CA file)")
	}
	return stream, err
}

type bearer struct {
	token    *keyfiles.Watched[string]
	anywhere bool
}

// GetRequestMetadata checks each call's address, since a follower may name a leader that was not listed.
func (b bearer) GetRequestMetadata(_ context.Context, uri ...string) (map[string]string, error) {
	if !b.anywhere && (len(uri) == 0 || !isLoopbackURI(uri[0])) {
		return nil, status.Error(codes.Unauthenticated, "a token is not sent in plain text beyond loopback: use TLS, or allow it as insecure")
	}
	return map[string]string{"authorization": "Bearer " + b.token.Get()}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }

func isLoopbackURI(uri string) bool {
	parsed, err := url.Parse(uri)
	return err == nil && keyfiles.IsLoopback(parsed.Host)
}
