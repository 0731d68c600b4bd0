// Tune runs Sluice against the arena's rivals in simulated time, on random fleets or the arena's own,
// and prints how it routes and how well it learns. Constants are tuned on one range of seeds and judged on another.
package main

import (
	"flag"
	"fmt"
	"log"
	"regexp"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

var contenders = map[string]twin.Policy{"proxy": twin.Proxy, "attach": twin.Attach, "attach-by-class": twin.AttachByClass}

// entry is a case and the seeds of its requests.
type entry struct {
	twin.Case
	seeds []int64
}

func main() {
	fleets := flag.Int("fleets", 100, "how many random fleets to draw")
	first := flag.Int64("seed", 1, "the first seed; tuning uses those below 1,000")
	arena := flag.Int("arena", 0, "run the arena's scenarios with this many seeds, in place of random fleets")
	names := flag.String("contenders", "proxy,attach", "any of proxy, attach and attach-by-class")
	worst := flag.Int("worst", 5, "how many of the worst cases to list")
	only := flag.String("only", "", "run only the cases whose name or description matches this regular expression")
	flag.Parse()
	wanted, err := regexp.Compile(*only)
	if err != nil {
		log.Fatal(err)
	}

	var entries []entry
	for i := int64(0); i < int64(*fleets) && *arena == 0; i++ {
		entries = append(entries, entry{twin.Random(*first + i), []int64{*first + i}})
	}
	for i := 0; i < len(scenario.Builtin) && *arena > 0; i++ {
		s, err := scenario.Load(scenario.Builtin[i])
		if err != nil {
			log.Fatal(err)
		}
		e := entry{Case: twin.Case{Scenario: s}}
		for seed := range int64(*arena) {
			e.seeds = append(e.seeds, *first+seed)
		}
		entries, *worst = append(entries, e), len(scenario.Builtin)
	}
	entries = slices.DeleteFunc(entries, func(e entry) bool { return !wanted.MatchString(e.Name + " " + describe(e.Case)) })
	rivals := runRivals(entries)
	for name := range strings.SplitSeq(*names, ",") {
		if contenders[name] == nil {
			log.Fatalf("there is no contender %q", name)
		}
		fmt.Printf("\n%s\n", name)
		race(entries, rivals, contenders[name]).print(*worst)
	}
}
