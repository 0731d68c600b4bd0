package proxy

import (
	"cmp"
	"context"
	"net/http"
	"strconv"

	"google.golang.org/grpc/codes"
)

const grpcContentType = "application/grpc"

// isGRPC is false for gRPC-Web, which is ordinary HTTP.
func isGRPC(r *http.Request) bool {
	contentType := r.Header.Get("Content-Type")
	if r.ProtoMajor != 2 || !hasPrefixFold(contentType, grpcContentType) {
		return false
	}
	rest := contentType[len(grpcContentType):]
	return rest == "" || rest[0] == '+' || rest[0] == ';'
}

// grpcVerdict blames a site for the statuses that package grpcroute does. The response has been read to its end.
func grpcVerdict(response *http.Response) error {
	status := cmp.Or(response.Trailer.Get("Grpc-Status"), response.Header.Get("Grpc-Status"))
	code, err := strconv.ParseUint(status, 10, 32)
	if err != nil {
		if response.StatusCode == http.StatusOK {
			return errBadStatus
		}
		return nil
	}
	switch codes.Code(code) {
	case codes.Unavailable, codes.DeadlineExceeded, codes.ResourceExhausted, codes.Internal, codes.DataLoss, codes.Unknown:
		return errBadStatus
	case codes.Canceled:
		return context.Canceled
	}
	return nil
}

func setGRPCStatus(header http.Header, code codes.Code, message string) {
	header.Set("Grpc-Status", strconv.Itoa(int(code)))
	header.Set("Grpc-Message", "sluice: "+message)
}
