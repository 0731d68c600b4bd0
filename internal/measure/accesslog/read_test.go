package accesslog

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

func readAll(t *testing.T, log string, options Options) ([]Record, Summary) {
	t.Helper()
	var records []Record
	summary, err := Read(strings.NewReader(log), options, func(r Record) { records = append(records, r) })
	if err != nil {
		t.Fatal(err)
	}
	return records, summary
}

const (
	combined    = `10.0.0.9 - - [01/Mar/2026:13:00:01 +0100] "GET /search?q=1 HTTP/1.1" 200 512 "-" "curl/8.5 (1.000; x)"`
	haproxyLine = `10.0.0.9:1 [01/Mar/2026:12:00:01.250] www web/a 0/0/0/40/40 200 9 - - ---- 1/1/0/0/0 0/0 "GET /search HTTP/1.1"`
	envoyStart  = `[2026-03-01T12:00:01.250Z] "GET /search?q=1 HTTP/2" `
)

// sameRequest is one request in many formats: sent to 10.0.0.1:80 at 1.25 s past noon, and done 40 ms later.
var sameRequest = map[string]struct {
	format Format
	log    string
}{
	"nginx, as advised":      {Nginx, combined + ` msec=1772366401.300 request_time=0.050 upstream_addr="10.0.0.1:80" upstream_response_time="0.040"`},
	"nginx, bare":            {Nginx, combined + ` 10.0.0.1:80 0.040 0.050 1772366401.300`},
	"nginx, four timers":     {Nginx, combined + ` "10.0.0.1:80" 0.050 0.001 0.030 0.040 1772366401.300`},
	"nginx, short labels":    {Nginx, combined + ` rt=0.050 uct="0.001" uht="0.030" urt="0.040" ua="10.0.0.1:80" at=1772366401.300`},
	"nginx, one timer":       {Nginx, `1772366401.290 10.0.0.1:80 0.040 200 /search`},
	"nginx, bars":            {Nginx, `1772366401.300|10.0.0.9|GET /search HTTP/1.1|200|0.050|0.040|10.0.0.1:80`},
	"nginx, prose":           {Nginx, `[01/Mar/2026:12:00:01 +0000] 10.0.0.9 - - - shop to: 10.0.0.1:80: GET /search HTTP/1.1 200 upstream_response_time 0.040 msec 1772366401.300 request_time 0.050`},
	"nginx, behind syslog":   {Nginx, `<190>1 2026-03-01T12:00:09.000001Z lb1 nginx 7 - - ` + combined + ` 10.0.0.1:80 0.040 0.050 1772366401.300`},
	"nginx, LTSV":            {Nginx, "time:[01/Mar/2026:12:00:01 +0000]\treq:GET /search HTTP/1.1\tstatus:200\treqtime:0.050\tapptime:0.040\tupstream:10.0.0.1:80\tmsec:1772366401.300"},
	"nginx, JSON":            {Nginx, `{"time":"2026-03-01T12:00:01+00:00","msec":"1772366401.300","server":"shop","request":"GET /search HTTP/1.1","status":"200","request_time":0.050,"upstream_addr":"10.0.0.1:80","upstream_response_time":"0.040"}`},
	"nginx, nested JSON":     {Nginx, `Mar  1 12:00:01 lb1 nginx: {"ts":1772366401.300,"http":{"uri":"\/search","status":200},"request_time":0.05,"upstream":{"addr":"10.0.0.1:80","response_time":"0.040"}}`},
	"nginx, CSV":             {Nginx, "msec,upstream_addr,upstream_response_time,status,request_uri\n1772366401.290,10.0.0.1:80,0.040,200,/search"},
	"nginx, much like Envoy": {Nginx, `[2026-03-01T12:00:01+00:00] "GET /search HTTP/1.1" 200 - 10.0.0.1:80 0.040 0.050 1772366401.300`},
	"Envoy":                  {Envoy, envoyStart + `200 - 0 512 40 38 "10.0.0.9" "say "hi"!" "id" "shop" "tcp://10.0.0.1:80"`},
	"Envoy, in Docker":       {Envoy, fmt.Sprintf(`{"log":%q,"stream":"stdout","time":"2026-03-01T12:00:09Z"}`, envoyStart+`200 - 0 512 40 38 "-" "curl" "id" "shop" "10.0.0.1:80"`+"\n")},
	"Envoy, JSON":            {Envoy, `{"duration":40,"request_duration":1,"path":"/search","response_code":200,"start_time":"2026-03-01T12:00:01.250Z","upstream_host":"10.0.0.1:80","user_agent":null}`},
	"key=value":              {Nginx, `start=2026-03-01T12:00:01.250Z server=10.0.0.1:80 duration=40ms status=200 path="/search"`},
	"JSON":                   {JSON, `{"endTime":1772366401290,"latencyUs":40000,"server":"10.0.0.1:80","url":"https://shop/search","status":200,"message":"done"}`},
	"JSON, in an array":      {JSON, "\ufeff[\n  {\n    \"start\": 1772366401.25, \"duration\": \"40ms\",\n    \"site\": \"10.0.0.1:80\", \"path\": \"/search\", \"status\": 200\n  }\n]\n"},
	"CSV":                    {CSV, "start,site,duration_ms,path,status\n2026-03-01T12:00:01.250Z,10.0.0.1:80,40,/search,200"},
	"CSV, two times":         {CSV, "Backend\tSent\tEnded\tNote\tURL\tStatus\n10.0.0.1:80\t1772366401.25\t1772366401.29\t\t/search\t200 OK"},
	"CSV, a spreadsheet's":   {CSV, "sep=;\r\nYesterday's requests\r\n\r\n\"Date\";\"Start time\";\"Host\";\"Duration (s)\";\"Path\";\"Status\";\r\n01.03.2026;12:00:01,250;\"10.0.0.1:80\";0,04; /search ;200,0;\r\n;;;;;;\r\n"},
	"CSV, no unit":           {CSV, "end,server,latency,path,code\n2026-03-01 13:00:01.290+01,10.0.0.1:80,0.04,\"/search?q=\"\"a,b\"\"\",200"},
}

func TestEveryFormatGivesTheSameRequest(t *testing.T) {
	for name, c := range sameRequest {
		t.Run(name, func(t *testing.T) {
			records, summary := readAll(t, c.log, Options{})
			if len(records) != 1 || summary.Requests[c.format] != 1 {
				t.Fatalf("got %+v, %+v", records, summary)
			}
			checkRecord(t, records[0], Record{Server: "10.0.0.1:80", Sent: 1.25, Ended: 1.29, Path: "/search", Status: 200})
		})
	}
}

func TestRequestsThatDidNotSimplySucceed(t *testing.T) {
	const usual = `1772366409.000 "GET / HTTP/1.1" 200 0.050 10.0.0.1:80 0.040 0.030` + "\n"
	const a, b = "10.0.0.1:80", "unix:/run/b.sock"
	for name, c := range map[string]struct {
		line string
		want []Record
	}{
		"nginx tried twice": {`1772366402.000 "GET / HTTP/1.1" 200 1.000 10.0.0.1:80, unix:/run/b.sock 0.700, 0.200 -, 0.100`, []Record{
			{Server: a, Sent: 1, Ended: 1.7, Outcome: door.Failed},
			{Server: b, Sent: 1.7, Ended: 1.9, Status: 200, Retries: 1, Repeat: true},
		}},
		"nginx was redirected": {`1772366402.000 "GET / HTTP/1.1" 200 1.000 10.0.0.1:80 : unix:/run/b.sock 0.700 : 0.200 0.600 : 0.100`, []Record{
			{Server: a, Sent: 1, Ended: 1.7},
			{Server: b, Sent: 1.7, Ended: 1.9, Status: 200, Retries: 1, Repeat: true},
		}},
		"a slow upload":       {`1772366402.000 "POST / HTTP/1.1" 200 1.000 10.0.0.1:80 0.200 0.100`, []Record{{Server: a, Sent: 1.8, Ended: 2, Status: 200}}},
		"nginx's client left": {`1772366402.000 "GET / HTTP/1.1" 499 1.000 10.0.0.1:80 - -`, []Record{{Server: a, Sent: 1, Ended: 2, Status: 499, Outcome: door.Abandoned}}},
		"nginx had no server": {`1772366402.000 "GET / HTTP/1.1" 502 0.000 web 0.000 -`, []Record{{Sent: 2, Ended: 2, Status: 502, Outcome: door.Failed}}},
		"nginx served a file": {`1772366402.000 "GET / HTTP/1.1" 200 0.000 - - -`, []Record{{Sent: 2, Ended: 2, Status: 200}}},
		"Envoy's client left": {`[2026-03-01T12:00:01.000Z] "GET / HTTP/2" 0 DC 0 0 500 - "-" "-" "-" "-" "10.0.0.1:80"`, []Record{{Server: a, Sent: 1, Ended: 1.5, Termination: "DC", Outcome: door.Abandoned}}},
		"Envoy's server left": {`[2026-03-01T12:00:01.000Z] "GET / HTTP/2" 200 UC 0 0 500 - "-" "-" "-" "-" "10.0.0.1:80"`, []Record{{Server: a, Sent: 1, Ended: 1.5, Status: 200, Termination: "UC", Outcome: door.Failed}}},
		"Envoy had no server": {`[2026-03-01T12:00:01.000Z] "GET / HTTP/2" 503 UH 0 19 0 - "-" "-" "-" "-" "-"`, []Record{{Sent: 1, Ended: 1, Status: 503, Termination: "UH", Outcome: door.Failed}}},
		"Istio's websocket": {
			`[2026-03-01T12:00:01.000Z] "GET / HTTP/1.1" 101 DC via_upstream - "-" 7 9 60000 4 "-" "-" "-" "-" "10.0.0.1:80" outbound|80||web.shop 10.0.0.2:4 10.0.0.3:80 10.0.0.2:5 - default`,
			[]Record{{Backend: "outbound|80||web.shop", Server: a, Sent: 1, Ended: 1.004, Status: 101, Termination: "DC"}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			records, summary := readAll(t, strings.Repeat(usual, 5)+c.line, Options{})
			records = slices.DeleteFunc(records, func(r Record) bool { return r.Sent > noon+8 })
			if len(records) != len(c.want) {
				t.Fatalf("got %+v, %+v", records, summary)
			}
			for i, want := range c.want {
				want.Path = "/"
				checkRecord(t, records[i], want)
			}
		})
	}
}

func TestAMissingFieldIsNamed(t *testing.T) {
	for log, want := range map[string]string{
		combined:                  "no server or duration: add $upstream_addr and $upstream_response_time;",
		combined + " 0.050":       "no server: add $upstream_addr;",
		combined + " 10.0.0.1:80": "no duration: add $upstream_response_time;",
		`{"request":"GET / HTTP/1.1","upstream_addr":"10.0.0.1:80","upstream_response_time":"0.1"}`: "add $msec,",
		`{"start_time":"2026-03-01T12:00:01.250Z","path":"/","duration":4,"response_flags":"-"}`:    "no server: add %UPSTREAM_HOST%,",
		"start,server\n1.5,a":                     "no duration: add duration_ms,",
		"start,server,duration_ms\nyesterday,a,4": "no time that can be read",
		envoyStart + "200 - 40":                   "not Envoy's default format",
	} {
		records, summary := readAll(t, log, Options{})
		if reasons := fmt.Sprint(summary.Skipped); len(records) > 0 || !strings.Contains(reasons, want) {
			t.Errorf("%s: got %v and %s, want %q", log, records, reasons, want)
		}
	}
}

func TestOtherLinesAreCounted(t *testing.T) {
	nginxLine := sameRequest["nginx, bare"].log
	records, summary := readAll(t, strings.Join([]string{
		"Mar  1 12:00:00 lb1 CRON[1]: session opened",
		haproxyLine,
		"",
		`2026/03/01 12:00:01 [error] 7#7: *1 connect() failed, client: 10.0.0.9, request: "GET / HTTP/1.1", upstream: "http://10.0.0.1:80/"`,
		strings.Repeat("x", 3*mostLineBytes),
		`{"level":"info","time":"2026-03-01T12:00:01Z","msg":"started"}`,
		nginxLine,
		strings.Replace(nginxLine, " 200 ", " 101 ", 1),
		haproxyLine[:60],
	}, "\n"), Options{})
	want := map[Skip]Skipped{NotARequest: {3, 1}, tooLong: {1, 5}, Tunnel: {1, 8}, Damaged: {1, 9}}
	if len(records) != 2 || summary.Lines != 9 || !maps.Equal(summary.Skipped, want) {
		t.Errorf("got %d records and %+v", len(records), summary)
	}
}

func TestManyLayoutsOfOtherLinesCrowdNothingOut(t *testing.T) {
	var log strings.Builder
	for i := range 3 * mostTables {
		fmt.Fprintf(&log, "{\"event%d\":1}\n", i)
	}
	if records, _ := readAll(t, log.String()+sameRequest["Envoy, JSON"].log, Options{}); len(records) != 1 {
		t.Errorf("got %d records", len(records))
	}
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

func TestPackingsAndEncodings(t *testing.T) {
	const log = "start,server,duration_ms\n1.5,Zürich,4\n2.5,Zürich,4\n"
	encoded := func(e encoding.Encoding) string {
		text, _ := e.NewEncoder().String(log)
		return text
	}
	for name, text := range map[string]string{
		"gzip":             gzipped(log),
		"two gzips joined": gzipped(log[:30]) + gzipped(log[30:]),
		"a mark":           "\ufeff" + log,
		"CR":               strings.ReplaceAll(log, "\n", "\r"),
		"Windows-1252":     strings.ReplaceAll(log, "ü", "\xfc"),
		"UTF-16":           encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16, gzipped":  gzipped(encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM))),
		"UTF-32":           encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"after a hole":     strings.Repeat("\x00", 2*mostLineBytes-5) + log,
		"two files joined": "start,server,duration_ms\n1.5,Zürich,4\n\ufeffserver;duration_s;start\nZürich;0,004;2,5\n",
	} {
		records, summary := readAll(t, text, Options{})
		if len(records) != 2 || records[1].Server != "Zürich" || math.Abs(records[1].Ended-2.504) > 1e-9 || len(summary.Skipped) > 0 {
			t.Errorf("%s: got %+v, %+v", name, records, summary)
		}
	}
}

func TestBrokenInput(t *testing.T) {
	packed := gzipped(strings.Repeat(haproxyLine+"\n", 10_000))
	records, summary := readAll(t, packed[:len(packed)/2], Options{})
	if len(records) < 1000 || !strings.Contains(fmt.Sprint(summary.Notes), "cut short") {
		t.Errorf("half a gzip file gave %d records and %v", len(records), summary.Notes)
	}
	if _, err := Read(strings.NewReader("\x28\xb5\x2f\xfd...."), Options{}, nil); !strings.Contains(fmt.Sprint(err), "zstdcat") {
		t.Errorf("zstd gave %v", err)
	}
	failure := errors.New("the disk failed")
	if _, err := Read(iotest.ErrReader(failure), Options{}, nil); !errors.Is(err, failure) {
		t.Errorf("a failed read gave %v", err)
	}
}

func TestWholeSecondsAreSpreadInOrder(t *testing.T) {
	const lines = 50
	line := combined + " 410 0.020 [shop-web-80] [] 10.0.0.1:80 512 0.020 200 6f1c\n" // ingress-nginx's
	records, summary := readAll(t, strings.Repeat(line, lines), Options{})
	if len(records) != lines || !strings.Contains(fmt.Sprint(summary.Notes), "add $msec") {
		t.Fatalf("got %d records and %+v", len(records), summary)
	}
	for i, r := range records {
		if slot := (r.Ended - noon - 1) * lines; int(slot) != i || math.Abs(r.Ended-r.Sent-0.02) > 1e-6 || r.Backend != "shop-web-80" {
			t.Errorf("line %d is in slot %v: %+v", i, slot, r)
		}
	}
}

func TestTheServerIsToldFromOtherAddresses(t *testing.T) {
	var log strings.Builder
	for i := range 200 {
		fmt.Fprintf(&log, "1772366401.300 10.0.0.9:%d 10.0.0.%d:80 10.9.9.9:443 0.040\n", 40000+i, i%2)
	}
	records, _ := readAll(t, log.String(), Options{})
	if len(records) != 200 || records[0].Server != "10.0.0.0:80" || records[1].Server != "10.0.0.1:80" {
		t.Errorf("got %+v", records)
	}
}

func TestATimeIsFoundToBeTheStartOrTheEnd(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		// A pool of workers, from half to nine tenths busy.
		free, load := make([]float64, 1+seed%8), 0.5+0.4*random.Float64()
		var jobs [][2]float64
		for now := 0.0; len(jobs) < sampleRows; {
			now += 0.1 * random.ExpFloat64() / load / float64(len(free))
			slices.Sort(free)
			free[0] = max(now, free[0]) + 0.1*random.ExpFloat64()
			jobs = append(jobs, [2]float64{now, free[0]})
		}
		for which, name := range []string{"start", "end"} {
			slices.SortFunc(jobs, func(a, b [2]float64) int { return cmp.Compare(a[which], b[which]) })
			var log strings.Builder
			log.WriteString("time,server,duration_s\n")
			for _, job := range jobs {
				fmt.Fprintf(&log, "%.3f,a,%.3f\n", job[which], job[1]-job[0])
			}
			if _, summary := readAll(t, log.String(), Options{}); !strings.Contains(fmt.Sprint(summary.Notes), "taken for the "+name) {
				t.Errorf("%d workers at %.2f, with each %s: %v", len(free), load, name, summary.Notes)
			}
		}
	}
}

func TestTheUserMaySayWhatIsWhat(t *testing.T) {
	fields, err := ParseFields([]string{"end=When", "duration_us=lat", "server=box"})
	if err != nil {
		t.Fatal(err)
	}
	template, err := ParseTemplate(`$time_local $upstream_addr $upstream_response_time\t${msec};$http_x`)
	if err != nil {
		t.Fatal(err)
	}
	for log, options := range map[string]Options{
		"when,server,box,lat\n1772366401.29,shop,a,40000":                              {Fields: fields},
		"01/Mar/2026:12:00:01 +0000 z, a 0.010, 0.040\t1772366401.290;9.999 1.1.1.1:1": {Template: template},
	} {
		records, summary := readAll(t, log, options)
		if len(records) == 0 {
			t.Fatalf("%s: %+v", log, summary)
		}
		last := records[len(records)-1]
		checkRecord(t, Record{Server: last.Server, Sent: last.Sent, Ended: last.Ended}, Record{Server: "a", Sent: 1.25, Ended: 1.29})
	}
	commas, _ := ParseTemplate("$upstream_addr,$upstream_response_time,$msec")
	if records, _ := readAll(t, "z, a,0.010, 0.040,1772366401.290", Options{Template: commas}); len(records) != 2 || records[1].Server != "a" {
		t.Errorf("two tries between commas gave %+v", records)
	}
	if _, err := ParseFields([]string{"colour=red"}); err == nil {
		t.Error("an unknown meaning was taken")
	}
	for _, format := range []string{" - [] ", "$msec$status"} {
		if _, err := ParseTemplate(format); err == nil {
			t.Errorf("%q was taken", format)
		}
	}
}

func TestNumbers(t *testing.T) {
	for column, want := range map[string]float64{
		"1,234 56": 1234, "1,234 5,6": 1.234, "1.234,5": 1234.5, "1,234.5": 1234.5, "1'234": 1234, "0,040": 0.04, "4E-2": 0.04, "1.234 56 7": 1234, "1.234 0.056 7": 1.234,
	} {
		values := strings.Fields(column)
		if got, ok := notationOf(values).parse(values[0]); !ok || got != want {
			t.Errorf("the first of %s is %v, want %v", column, got, want)
		}
	}
	for _, text := range []string{"NaN", "Inf", "-1", "1e999", "x"} {
		if got, ok := (notation{}).parse(text); ok {
			t.Errorf("%s is %v", text, got)
		}
	}
}
