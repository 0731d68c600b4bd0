package auth

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	clusters "github.com/envoyproxy/go-control-plane/envoy/service/cluster/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	endpoints "github.com/envoyproxy/go-control-plane/envoy/service/endpoint/v3"
	loads "github.com/envoyproxy/go-control-plane/envoy/service/load_stats/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	_ "github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

const secret = "hush-hush-hush-hush"

func newGuard(t *testing.T, options Options) *Guard {
	t.Helper()
	g, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func TestEveryMethodHasARuleAndEveryRuleAMethod(t *testing.T) {
	methods := map[string]bool{}
	protoregistry.GlobalFiles.RangeFilesByPackage("sluice.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				methods[fmt.Sprintf("/%s/%s", service.FullName(), service.Methods().Get(j).Name())] = true
			}
		}
		return true
	})
	others := grpc.NewServer()
	defer others.Stop()
	reflection.Register(others)
	grpc_health_v1.RegisterHealthServer(others, grpc_health_v1.UnimplementedHealthServer{})
	discovery.RegisterAggregatedDiscoveryServiceServer(others, &discovery.UnimplementedAggregatedDiscoveryServiceServer{})
	clusters.RegisterClusterDiscoveryServiceServer(others, &clusters.UnimplementedClusterDiscoveryServiceServer{})
	endpoints.RegisterEndpointDiscoveryServiceServer(others, &endpoints.UnimplementedEndpointDiscoveryServiceServer{})
	loads.RegisterLoadReportingServiceServer(others, &loads.UnimplementedLoadReportingServiceServer{})
	for name, service := range others.GetServiceInfo() {
		for _, method := range service.Methods {
			methods["/"+name+"/"+method.Name] = true
		}
	}
	for method := range methods {
		if rules[method] == 0 {
			t.Errorf("%s has no rule", method)
		}
	}
	for method := range rules {
		if !methods[method] {
			t.Errorf("there is no method %s", method)
		}
	}
	if err := newGuard(t, Options{}).require(proof{}, "", rules["/sluice.v1.OptimizerService/Unlisted"], nil); err == nil {
		t.Error("a method with no rule is allowed")
	}
}

var mistakes = map[string]string{
	"":                            "callers",
	secret:                        "line 1: want NAME: VALUE",
	"callers: [*" + secret + "]":  "not valid YAML",
	"callers: [{" + secret + "}]": "line 1: unknown field",
	"callers: [{role: reader}]":   "needs a name",
	"callers: [{name: a, role: " + secret + "}]":                                                                     "role must be",
	"callers: [{name: a, role: agent, token: " + secret + "}]":                                                       "an agent needs a site",
	"callers: [{name: a, role: reader, site: a, token: " + secret + "}]":                                             "no other role",
	"callers: [{name: a, role: reader}]":                                                                             "needs a token",
	"callers: [{name: a, role: reader, token: hush}]":                                                                "at least 16",
	"callers: [{name: a, role: reader, token: [" + secret + "]}]":                                                    "want one value",
	"callers: [{name: a, role: reader, token_sha256: " + secret + "}]":                                               "64 hexadecimal",
	"callers: [{name: a, role: reader, certificate: a}]":                                                             "need --tls-ca",
	"callers:\n- {name: a, role: reader, token: " + secret + "}\n- {name: b, role: operator, token: " + secret + "}": "line 3: an earlier caller",
}

func TestMistakesInTheFileAreExplainedWithoutItsText(t *testing.T) {
	for text, want := range mistakes {
		_, err := New(Options{AuthFile: certtest.Write(t, text)})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzAuthFile(f *testing.F) {
	for text := range mistakes {
		f.Add(text)
	}
	f.Add(fmt.Sprintf("callers: [{name: a, role: agent, site: a, token_sha256: %x}]", sha256.Sum256([]byte(secret))))
	f.Fuzz(func(t *testing.T, text string) {
		all, err := parseCallers([]byte(text))
		if err != nil && strings.Contains(err.Error(), "hush") {
			t.Fatalf("the error quotes the file: %v", err)
		}
		for _, who := range all.byToken {
			if who.name == "" || (who.rights&Report != 0) != (who.site != "") {
				t.Fatalf("accepted %+v", who)
			}
		}
	})
}

func TestWhoIsWho(t *testing.T) {
	files := certtest.New(t).Issue("optimizer")
	listed := newGuard(t, Options{TLS: files, AuthFile: certtest.Write(t, fmt.Sprintf(
		"callers: [{name: ops, role: operator, token_sha256: %x}, {name: fra, role: agent, site: fra, certificate: fra.example}]", sha256.Sum256([]byte(secret))))})
	signed := newGuard(t, Options{TLS: files})
	withCertificate := func(authorization, name string) proof {
		p := newProof("", authorization, nil)
		p.names, p.verified = []string{name}, true
		return p
	}
	for i, c := range []struct {
		guard *Guard
		proof proof
		want  string
	}{
		{listed, newProof("", "bearer "+secret, nil), "ops"},
		{listed, newProof("", "Bearer ", nil), ""},
		{listed, proof{}, ""},
		{listed, withCertificate("", "fra.example"), "fra"},
		{listed, withCertificate("", "ops"), ""},
		{listed, withCertificate("Bearer "+secret, "fra.example"), "ops"},
		{listed, withCertificate("Bearer wrong", "fra.example"), ""},
		{signed, withCertificate("", "anyone"), "anyone"},
		{signed, newProof("", "Bearer "+secret, nil), ""},
	} {
		if who, err := c.guard.identify(c.proof); (err != nil) != (c.want == "") || err == nil && who.name != c.want {
			t.Errorf("case %d: %+v, %v", i, who, err)
		}
	}
}

func TestArrivalsAreLimitedInRateAndInSites(t *testing.T) {
	now := time.Now()
	g := newGuard(t, Options{Now: func() time.Time { return now }})
	admitted := func(tries int, report func(i int) (origin, reporter string)) (count int) {
		for i := range tries {
			origin, reporter := report(i)
			switch err := g.AdmitArrivals(t.Context(), &sluicev1.ReportArrivalsRequest{Origin: origin, Reporter: reporter}); status.Code(err) {
			case codes.OK:
				count++
			case codes.ResourceExhausted:
			default:
				t.Fatal(err)
			}
		}
		now = now.Add(time.Second)
		return count
	}
	for range 2 {
		if got := admitted(300, func(int) (string, string) { return "0", "r" }); got != maxReportRate {
			t.Errorf("%d of one reporter", got)
		}
	}
	if got := admitted(maxArrivalRate+9, func(i int) (string, string) { return "0", fmt.Sprint(i) }); got != maxArrivalRate {
		t.Errorf("%d of one origin", got)
	}
	for range 2 {
		if got := admitted(maxSites+9, func(i int) (string, string) { return fmt.Sprint(i), "r" }); got != maxSites {
			t.Errorf("%d sites", got)
		}
	}
}
