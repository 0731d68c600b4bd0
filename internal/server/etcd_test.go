package server_test

import (
	"net/url"
	"strings"
	"testing"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

// startLockedEtcd returns the URL of an etcd that needs a client certificate and a user.
// The user "sluice" has the keys under /sluice/ and no others.
func startLockedEtcd(t *testing.T, authority *certtest.Authority, password string) string {
	t.Helper()
	files, config := authority.Issue("etcd"), embed.NewConfig()
	config.Dir, config.UnsafeNoFsync, config.BcryptCost, config.EnableGRPCGateway = t.TempDir(), true, 4, false
	config.ListenClientUrls, config.ListenPeerUrls = []url.URL{{Scheme: "https", Host: "127.0.0.1:0"}}, nil
	config.AdvertiseClientUrls = config.ListenClientUrls
	config.AdvertisePeerUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	config.TickMs, config.ElectionMs = 50, 250
	config.ClientTLSInfo = transport.TLSInfo{CertFile: files.Cert, KeyFile: files.Key, TrustedCAFile: files.CA, ClientCertAuth: true}
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.NewNop())
	member := must(embed.StartEtcd(config))
	t.Cleanup(member.Close)
	<-member.Server.ReadyNotify()

	endpoints := []string{"https://" + member.Clients[0].Addr().String()}
	admin := must(tablestore.Connect(endpoints, must(server.EtcdCredentials{TLS: authority.Issue("root")}.Load(endpoints, nil))))
	defer func() { _ = admin.Close() }()
	for _, name := range []string{"root", "sluice"} {
		must(admin.UserAdd(t.Context(), name, password))
		must(admin.RoleAdd(t.Context(), name))
		must(admin.UserGrantRole(t.Context(), name, name))
	}
	const readWrite = 2
	must(admin.RoleGrantPermission(t.Context(), "sluice", "/sluice/", "/sluice0", readWrite))
	must(admin.AuthEnable(t.Context()))
	return endpoints[0]
}

func TestEtcdWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	authority := certtest.New(t)
	options := server.Options{EtcdEndpoints: []string{startLockedEtcd(t, authority, "hush hush")}}
	credentials := server.EtcdCredentials{TLS: authority.Issue("optimizer"), User: "sluice", PasswordFile: certtest.Write(t, "hush wrong\n")}
	options.EtcdConfig = must(credentials.Load(options.EtcdEndpoints, nil))
	if _, err := server.Start(t.Context(), options); err == nil || !strings.Contains(err.Error(), "authentication failed") || strings.Contains(err.Error(), "hush") {
		t.Errorf("with the wrong password: %v", err)
	}

	options.EtcdConfig = must(server.EtcdCredentials{TLS: certtest.New(t).Issue("stranger")}.Load(options.EtcdEndpoints, nil))
	if _, err := server.Start(t.Context(), options); err == nil || !strings.Contains(err.Error(), "unknown authority") {
		t.Errorf("with the wrong authority: %v", err)
	}

	credentials.PasswordFile = certtest.Write(t, "hush hush\n")
	options.EtcdConfig = must(credentials.Load(options.EtcdEndpoints, nil))
	running, conn := start(t, options)
	report(t, conn, "a", 50)
	etcdtest.Eventually(t, "a table", func() bool { return running.Service.Table() != nil })
}

func TestEtcdCredentialsThatMakeNoSense(t *testing.T) {
	user, ca := server.EtcdCredentials{User: "u", PasswordFile: certtest.Write(t, "hush")}, server.EtcdCredentials{TLS: keyfiles.TLSFiles{CA: certtest.New(t).File}}
	for _, c := range []struct {
		credentials     server.EtcdCredentials
		endpoints, want string
	}{
		{server.EtcdCredentials{User: "u"}, "https://127.0.0.1:1", "go together"},
		{ca, "", "need --etcd"},
		{ca, "https://127.0.0.1:1 http://127.0.0.1:2", "want https"},
		{user, "http://127.0.0.1:1 https://192.0.2.1:1", "all the URLs"},
		{user, "http://127.0.0.1:1 192.0.2.1:1", "plain text"},
	} {
		if _, err := c.credentials.Load(strings.Fields(c.endpoints), nil); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v", c.endpoints, err)
		}
	}
}
