package offline

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var update = flag.Bool("update", false, "make the example log again")

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s = %v, want %v within %v%%", what, got, want, 100*tolerance)
	}
}

func wantNote(t *testing.T, report *Report, want string) {
	t.Helper()
	if all := fmt.Sprint(report.Notes, report.LeftOut, report.Logs); !strings.Contains(all, want) {
		t.Errorf("no word of %q in %s", want, all)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// capacityOf is the rate at which a model is full, if each site takes the same mix. It asks no solver.
func capacityOf(m *sluicev1.Model) (capacity float64) {
	for _, site := range m.GetSites() {
		var rate, work float64
		for _, class := range m.GetClasses() {
			rate += class.GetArrivals()["door"]
			work += class.GetArrivals()["door"] * class.GetDemands()[site.GetName()].GetSeconds()["workers"]
		}
		if work > 0 {
			capacity += float64(site.GetResources()[0].GetServers()) * rate / work
		}
	}
	return capacity
}

// The log is a real HAProxy's, under leastconn, before the shop's three pools.
func TestARealLogGivesTheCapacity(t *testing.T) {
	for _, options := range []Options{shopOptions(t), {Origin: "door"}} {
		m, report := study(t, options, readFile(t, "testdata/workers.log.gz"))
		if err := model.Validate(m); err != nil {
			t.Fatal(err)
		}
		near(t, "the model's capacity", capacityOf(m), shop.capacity(), 0.1)
		near(t, "the reported capacity", report.Capacity, shop.capacity(), 0.1)
		near(t, "the mean rate", report.MeanRate, shop.rate(), 0.01)
		near(t, "the held-out requests", float64(report.Fit.Requests), 11882/5, 0.05)
		if report.Fit.Error > poorFit {
			t.Errorf("the fit is %+v", report.Fit)
		}
	}
}

func TestTheExampleLog(t *testing.T) {
	const path = "../../../examples/shop.log.gz"
	example := testFleet{pools: []pool{{"web1", 2, 1}, {"web2", 4, 1}, {"web3", 8, 0.5}}, works: shop.works, doors: 1, seed: 1}
	if *update {
		var packed bytes.Buffer
		w, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression)
		_, err := w.Write([]byte("Proxy www started.\n" + logOf(example.run(180), asHAProxy)))
		if err := errors.Join(err, w.Close(), os.WriteFile(path, packed.Bytes(), 0o666)); err != nil {
			t.Fatal(err)
		}
	}
	_, report := study(t, shopOptions(t), readFile(t, path))
	for i, p := range example.pools {
		site := report.Sites[i]
		near(t, p.name+"'s concurrency", float64(site.Concurrency), float64(p.workers), 0.15)
		near(t, p.name+"'s report", site.Classes[0].ServiceTime, 0.4/p.speed, 0.15)
		near(t, p.name+"'s search", site.Classes[1].ServiceTime, 0.06/p.speed, 0.1)
	}
}

func TestEveryFormatGivesTheCapacity(t *testing.T) {
	requests := shop.run(300)
	for name, log := range map[string]string{
		"whole seconds": logOf(requests, asIngress), "Envoy": logOf(requests, asEnvoy), "JSON": logOf(requests, asJSON), "CSV": csvHeader + logOf(requests, asCSV),
	} {
		m, report := study(t, shopOptions(t), log)
		near(t, name, capacityOf(m), shop.capacity(), 0.1)
		if report.Requests != len(requests) {
			t.Errorf("%s: %d requests of %d", name, report.Requests, len(requests))
		}
	}
}

func TestOrderDoesNotMatter(t *testing.T) {
	requests := shop.run(60)
	whole := logOf(requests, asHAProxy)
	want, _ := study(t, shopOptions(t), whole)
	shuffled := slices.Clone(requests)
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	stray, stuck := requests[9], requests[9]
	stuck.ended += 86400
	odd := slices.Concat(shifted([]request{stray}, -noon), shifted([]request{stray}, 1e9), []request{stuck})
	for name, logs := range map[string][]string{
		"shuffled":    {logOf(shuffled, asHAProxy)},
		"rotated":     {logOf(requests[2000:], asHAProxy), "", logOf(requests[:900], asHAProxy), logOf(requests[900:2000], asHAProxy)},
		"given twice": {whole, whole},
		"with strays": {logOf(odd, asHAProxy) + whole},
	} {
		if got, _ := study(t, shopOptions(t), logs...); !proto.Equal(got, want) {
			t.Errorf("%s: got %v\nwant %v", name, got, want)
		}
	}
}

func TestGapsCostNothing(t *testing.T) {
	later := shop
	later.seed++
	m, report := study(t, shopOptions(t), logOf(shop.run(120), asHAProxy)+logOf(shifted(later.run(120), 365*86400), asHAProxy))
	near(t, "the capacity", capacityOf(m), shop.capacity(), 0.1)
	near(t, "the mean rate", report.MeanRate, shop.rate(), 0.03)
	if report.Gaps != 1 || math.Round(report.Seconds) != 240 || report.To.Year() != 2027 {
		t.Errorf("got %+v", report)
	}
}

func TestAnAbsurdDurationAloneInItsClassIsLeftOut(t *testing.T) {
	log := csvHeader + logOf(shop.run(20), asCSV) + "1772366410.5,a,99999999999999,/other,200\n"
	_, report := study(t, shopOptions(t), log)
	if !slices.Equal(report.LeftOut, []LeftOut{{stream, 1}}) {
		t.Errorf("left out %v", report.LeftOut)
	}
}

func TestThinTrafficHasNoGaps(t *testing.T) {
	thin := testFleet{pools: []pool{{"a", 50, 1}, {"b", 50, 0.5}}, works: []work{{"search", 0.01, 0.5}}, doors: 1}
	_, report := study(t, shopOptions(t), logOf(thin.run(200_000), asHAProxy))
	near(t, "the mean rate", report.MeanRate, 0.01, 0.07)
	near(t, "b's time", report.Sites[1].Classes[0].ServiceTime, 1, 0.1)
	if report.Gaps > 0 || !report.CapacityAtLeast || !report.Sites[0].AtLeast {
		t.Errorf("got %+v", report)
	}
}

func TestLogsOfOneTimeAreDoorsOfOneOrigin(t *testing.T) {
	f := shop
	f.doors = 3
	requests := f.run(300)
	m, report := study(t, shopOptions(t), byDoor(requests, f.doors, 0.01)...)
	near(t, "the capacity", capacityOf(m), f.capacity(), 0.1)
	near(t, "the mean rate", report.MeanRate, f.rate(), 0.03)

	options := shopOptions(t)
	options.ClocksDiffer = true
	m, _ = study(t, options, byDoor(requests, f.doors, 1)...)
	near(t, "the capacity, with clocks a second apart", capacityOf(m), f.capacity(), 0.2)
}

func TestThePeak(t *testing.T) {
	quiet := shop
	quiet.works = []work{{"search", 20, 0.06}}
	log := logOf(slices.Concat(quiet.run(600), shifted(shop.run(60), 600), shifted(quiet.run(60), 660)), asHAProxy)
	options := shopOptions(t)
	m, report := study(t, options, log)
	near(t, "the mean rate of searches", m.GetClasses()[1].GetArrivals()["door"], (20*660+56*60)/720.0, 0.03)
	if report.PeakStart.Unix() != noon+600 || report.PeakSeconds != 60 {
		t.Errorf("the peak is %v s from %v", report.PeakSeconds, report.PeakStart)
	}
	options.Peak = true
	m, _ = study(t, options, log)
	near(t, "the peak rate of searches", m.GetClasses()[1].GetArrivals()["door"], 56, 0.05)
}

// placements lists where a model lets each class run.
func placements(m *sluicev1.Model) string {
	var all []string
	for _, class := range m.GetClasses() {
		for site := range class.GetDemands() {
			all = append(all, class.GetName()+"@"+site)
		}
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

func TestBackends(t *testing.T) {
	requests := shop.run(60)
	for i := range requests {
		if requests[i].server == "c" {
			requests[i].backend = "batch"
		}
	}
	log := logOf(requests, asHAProxy)
	only := shopOptions(t)
	only.Backends = []string{"batch"}
	for want, options := range map[string]Options{
		"batch@c web@a web@b": {Origin: "door"},
		"batch/report@c batch/search@c report@a report@b search@a search@b": shopOptions(t),
		"report@c search@c": only,
	} {
		if m, _ := study(t, options, log); placements(m) != want {
			t.Errorf("got %s, want %s", placements(m), want)
		}
	}
	only.Backends = []string{"api"}
	if _, _, err := tryStudy(t, only, log); !strings.Contains(fmt.Sprint(err), `only "batch", "web"`) {
		t.Errorf("an unknown backend gave %v", err)
	}
}

func TestAClassStaysOffASiteThatNeverHadIt(t *testing.T) {
	requests := slices.DeleteFunc(shop.run(60), func(r request) bool { return r.server == "a" && r.class == "report" })
	if m, _ := study(t, shopOptions(t), logOf(requests, asEnvoy)); strings.Count(placements(m), "report@") != 2 || strings.Count(placements(m), "search@") != 3 {
		t.Errorf("got %s", placements(m))
	}
}

func TestSitesThatLeftOrNeverWorked(t *testing.T) {
	light := shop
	light.works = []work{{"search", 10, 0.06}}
	requests := light.run(800)
	for i, r := range requests {
		switch {
		case r.server == "a" && r.sent > noon+400:
			requests[i].server = "a2"
		case r.server == "c":
			requests[i].status = 502
		}
	}
	m, report := study(t, shopOptions(t), logOf(requests, asHAProxy))
	if placements(m) != "search@a2 search@b" {
		t.Errorf("got %s", placements(m))
	}
	wantNote(t, report, `"a": they had stopped`)
	wantNote(t, report, `"c": hardly any request succeeded`)
	near(t, "the mean rate", report.MeanRate, 10, 0.04)
}

func TestOnlyDemandArrives(t *testing.T) {
	requests := shop.run(60)
	refused, redirected := requests[100], requests[100]
	refused.server, refused.status = "<NOSRV>", 503
	redirected.server, redirected.status = "<NOSRV>", 301
	_, report := study(t, shopOptions(t), logOf(append(requests, refused, redirected, redirected), asHAProxy))
	if report.Requests != len(requests)+1 || !slices.Equal(report.LeftOut, []LeftOut{{notForwarded, 2}}) {
		t.Errorf("%d requests of %d, and %v", report.Requests, len(requests), report.LeftOut)
	}
}

func TestUnlikePathsAreNamed(t *testing.T) {
	f := shop
	f.works = []work{{"api/v2/search/9f3a", 20, 0.02}, {"api/v2/report/77", 2, 0.6}}
	_, report := study(t, Options{Origin: "door", ClassNames: []string{"cart"}}, logOf(f.run(100), asHAProxy))
	wantNote(t, report, `"/api/v2/report" takes`)
	wantNote(t, report, `belongs to "cart"`)
}

func TestTooLittleIsBadInput(t *testing.T) {
	requests := shop.run(1)
	for log, want := range map[string]string{
		"":                             "has no lines",
		"hello\n":                      "Want HAProxy's",
		logOf(requests[:1], asHAProxy): "too little",
		logOf(requests[:5], asHAProxy): "too little",
	} {
		_, _, err := tryStudy(t, shopOptions(t), log)
		if _, isInput := errors.AsType[InputError](err); !isInput || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", log, err, want)
		}
	}
}

func TestReadingStopsWhenAsked(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	s := New(shopOptions(t))
	defer s.Close()
	if err := s.Read(ctx, "log", strings.NewReader("hello")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestSpoolSortsThroughItsFile(t *testing.T) {
	directory := t.TempDir()
	t.Setenv("TMPDIR", directory)
	random, s := rand.New(rand.NewPCG(1, 1)), spool{batchSize: 300}
	want := make([]job, 2000)
	for i := range want {
		want[i] = job{sent: float64(i), took: random.Float32(), lane: random.Uint32(), outcome: uint8(i % 3), repeat: i%2 == 0}
	}
	for _, i := range random.Perm(len(want)) {
		if err := s.add(want[i]); err != nil {
			t.Fatal(err)
		}
	}
	for range 2 {
		var got []job
		if err := s.each(t.Context(), func(j job) error { got = append(got, j); return nil }); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %d jobs and %v", len(got), err)
		}
	}
	s.close()
	if left, _ := os.ReadDir(directory); len(left) > 0 || cap(s.batch) > 2*s.batchSize {
		t.Errorf("%v is left, and %d jobs were in memory", left, cap(s.batch))
	}
}

func FuzzStudy(f *testing.F) {
	f.Add(csvHeader + logOf(shop.run(1), asCSV))
	f.Add(logOf(shop.run(0.6), asHAProxy))
	f.Fuzz(func(t *testing.T, log string) {
		m, _, err := tryStudy(t, shopOptions(t), log)
		if err == nil {
			err = model.Validate(m)
		}
		if _, isInput := errors.AsType[InputError](err); err != nil && !isInput {
			t.Error(err)
		}
	})
}
