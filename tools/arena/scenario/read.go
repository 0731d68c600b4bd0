package scenario

import (
	"bytes"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

//go:embed builtin/*.json
var files embed.FS

// Builtin names the arena's own scenarios, in the order of its table.
var Builtin = []string{"workers", "pause", "regions", "hardware", "affinity", "brownout", "uniform"}

// plainName is safe in a path, a header and HAProxy's configuration.
var plainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)

// mostDraws bounds the time and memory that Requests takes.
const mostDraws = 1e8

// Load reads the built-in scenario of that name, or else the file.
func Load(name string) (*Scenario, error) {
	read, path := os.ReadFile, name
	if slices.Contains(Builtin, name) {
		read, path = files.ReadFile, "builtin/"+name+".json"
	}
	text, err := read(path)
	if err != nil {
		return nil, fmt.Errorf("%w; the built-in scenarios are %s", err, strings.Join(Builtin, ", "))
	}
	s, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	s.Name = strings.TrimSuffix(filepath.Base(name), filepath.Ext(name))
	return s, nil
}

// Parse reads and checks a scenario's JSON.
func Parse(text []byte) (*Scenario, error) {
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(text, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	s := &Scenario{Doors: 1}
	if err := decoder.Decode(s); err != nil {
		return nil, fmt.Errorf("want a scenario as JSON in UTF-8: %w", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("there is more after the scenario")
	}
	return s, s.Check()
}

// faults collects what is wrong with a scenario.
type faults []error

func (f *faults) unless(sound bool, format string, args ...any) {
	if !sound {
		*f = append(*f, fmt.Errorf(format, args...))
	}
}

func (f *faults) checkName(kind, name string) {
	f.unless(plainName.MatchString(name), "%s %q: a name takes letters and digits, and then also _ . and -", kind, name)
}

// Check says all that is wrong with a scenario.
func (s *Scenario) Check() error {
	var f faults
	f.unless(len(s.Sites) > 0 && s.Doors > 0, "want a site or more, and a door or more")
	f.unless(s.Seconds > 0 && s.Warmup >= 0 && s.Spread >= 0, "seconds must be positive, and warmup and spread not negative")
	sites, zones := map[string]bool{}, map[string]bool{}
	for _, site := range s.Sites {
		f.checkName("site", site.Name)
		f.unless(!sites[site.Name], "site %q is listed twice", site.Name)
		f.unless(site.Servers > 0 && site.Speed > 0, "site %q: servers and speed must be positive", site.Name)
		f.unless(site.Neighbours == 0 || site.Neighbours > 0 && site.Shared, "site %q: neighbours must be positive, and need shared", site.Name)
		for class, factor := range site.Slower {
			f.unless(s.Classes[class] > 0 && factor > 0, "site %q: slower %q: want a class, and a positive factor", site.Name, class)
		}
		sites[site.Name], zones[site.Zone] = true, true
	}
	for class, work := range s.Classes {
		f.checkName("class", class)
		f.unless(work > 0, "class %q: its work must be positive", class)
	}
	draws := 0.0
	for name, origin := range s.Origins {
		f.checkName("origin", name)
		for class, rate := range origin.Rates {
			f.unless(s.Classes[class] > 0 && rate >= 0, "origin %q: rate of %q: want a class, and a rate that is not negative", name, class)
			draws += rate * (s.Warmup + s.Seconds)
		}
	}
	f.unless(draws > 0, "no origin has any requests")
	for origin, trips := range s.Trips {
		_, known := s.Origins[origin]
		for zone, trip := range trips {
			f.unless(known && zones[zone] && trip >= 0, "trip from %q to %q: want an origin, a site's zone, and a time that is not negative", origin, zone)
		}
	}
	for i, e := range s.Events {
		_, isOrigin := s.Origins[e.Origin]
		f.unless(sites[e.Site] && e.Origin == "" || isOrigin && e.Site == "", "event %d: want one of the sites or one of the origins", i+1)
		f.unless(e.From < e.To && e.Factor >= 0, "event %d: from must be before to, and the factor not negative", i+1)
		draws *= max(1, e.Factor)
	}
	f.unless(draws <= mostDraws, "the rates, times and events' factors multiply to more than %.0g requests", mostDraws)
	return errors.Join(f...)
}
