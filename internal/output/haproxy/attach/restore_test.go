package attach

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func TestRestoresAtTheNextStart(t *testing.T) {
	r := steeredRig(t, strings.Replace(threeServers, "{a}", "{a} weight 9 maxconn 20", 1))
	r.crash()
	r.want(planned)
	r.Ask("set server pool/c weight 33")
	r.attach(Options{})
	r.rounds(1)
	r.want("a=9/20 b=1/ c=33/")
	r.traffic("/", 1)
	r.rounds(1)
	r.want("a=256/8 b=128/4 c=33/2")
	r.stop()
	r.want("a=9/20 b=1/ c=33/")
}

func TestARecordDoesNotOutliveAReload(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.crash()
	r.load(preamble + threeServers + " server d {d}\n")
	r.load(preamble + strings.Replace(threeServers, "{a}", "{a} weight 256 maxconn 8", 1))
	r.attach(Options{})
	r.rounds(1)
	r.stop()
	r.want("a=256/8 b=1/ c=1/")
}

func TestRestoresABackendThatIsNoLongerAttached(t *testing.T) {
	r := steeredRig(t, threeServers+"backend api\n server d {d}\n")
	r.crash()
	r.attach(Options{Backends: []string{"api"}})
	r.rounds(1)
	r.want(untouched)
}

func TestRestoreSparesARunningAttachment(t *testing.T) {
	r := steeredRig(t, threeServers)
	restore := func() {
		if err := Restore(t.Context(), r.attachment.options); err != nil {
			t.Fatal(err)
		}
	}
	restore()
	r.want(planned)
	r.crash()
	restore()
	r.want(untouched)
}

func TestADamagedRecordIsReported(t *testing.T) {
	r := steeredRig(t, threeServers)
	path := r.attachment.backends[0].file.path
	r.crash()
	if err := os.WriteFile(path, []byte(`{"format":1,"servers":{"a":null}}`), 0o600); err != nil {
		t.Fatal(err)
	}
	r.attach(Options{})
	r.rounds(1)
	r.wantLogged("reload HAProxy to be sure")
	r.stop()
	if err := os.Rename(path+".damaged", path); err != nil {
		t.Fatal(err)
	}
	if err := Restore(t.Context(), r.attachment.options); err == nil {
		t.Error("restoring from it is said to succeed")
	}
}

func TestChangesNothingThatItCannotRecord(t *testing.T) {
	r := steeredRig(t, threeServers)
	if err := os.Mkdir(r.attachment.backends[0].file.path+".new", 0o700); err != nil {
		t.Fatal(err)
	}
	r.plan["a"] = r.plan["c"]
	r.rounds(1)
	r.want(untouched)
	r.wantLogged("cannot record")
}

func TestASecondAttachmentGivesWay(t *testing.T) {
	r := newRig(t)
	r.attach(Options{})
	r.load(strings.Replace(preamble, "global\n", "global\n stats socket {dir}/second.sock level admin\n", 1) + threeServers)
	r.rounds(1)
	r.traffic("/", 3)
	r.rounds(1)
	rivals := []Options{{}}
	if runtime.GOOS == "linux" {
		rivals = append(rivals, Options{Socket: filepath.Join(r.Dir, "second.sock")}, Options{StateDir: t.TempDir()})
	}
	for _, options := range rivals {
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		second, _ := r.newAttachment(options, conn)
		for tries := 0; err == nil && tries < 20; tries++ {
			err = second.round(context.Background())
		}
		if err := errors.Join(err, second.detach(context.Background())); !errors.Is(err, errTaken) {
			t.Errorf("with %+v: %v", options, err)
		}
		r.want(planned)
	}
	r.stop()
	r.want(untouched)
}

func TestStateAvoidsADirectoryThatIsOpenToAll(t *testing.T) {
	open, private := t.TempDir(), t.TempDir()
	if err := os.Chmod(open, 0o777); err != nil {
		t.Fatal(err)
	}
	t.Setenv("STATE_DIRECTORY", "")
	t.Setenv("XDG_STATE_HOME", private)
	for _, socket := range []string{filepath.Join(open, "admin.sock"), "127.0.0.1:9999"} {
		if prefix, err := statePrefix(socket, ""); err != nil || filepath.Dir(prefix) != filepath.Join(private, "sluice") {
			t.Errorf("%s: %q, %v", socket, prefix, err)
		}
	}
}

func TestNamesStayText(t *testing.T) {
	for _, name := range []string{"", "a;disable frontend web", "a b", "a\nb", "a/b", "#1", "a\\", "@1", "a<<"} {
		if _, err := New(Options{Backends: []string{name}}); err == nil {
			t.Errorf("%q is accepted", name)
		}
	}
	b, err := newBackend("pool", []record{{"srv_name": "x;shutdown"}}, []record{{"pxname": "pool", "svname": "x;shutdown"}, {"pxname": "pool", "type": "1", "mode": "http"}})
	if err != nil || len(b.servers) != 0 {
		t.Errorf("got %+v, %v", b, err)
	}
}
