package sitefile

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestExample(t *testing.T) {
	file, err := Read("../../../examples/site.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if got := file.GetClasses()[0].GetDemands()["cpu"]; got != 0.15 {
		t.Errorf("demand is %v", got)
	}
}

func TestFollowPassesOnOnlySettledGoodVersions(t *testing.T) {
	path := filepath.Join(t.TempDir(), "site.yaml")
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var log strings.Builder
		var names []string
		ticks := make(chan time.Time)
		first := &sluicev1.SiteFile{Site: &sluicev1.Site{Name: "first"}}
		go Follow(ctx, path, first, ticks, slog.New(slog.NewTextHandler(&log, nil)), func(file *sluicev1.SiteFile) error {
			names = append(names, file.GetSite().GetName())
			return nil
		})
		for _, text := range []string{
			"site: {name: first}", "site: {nam: bad}", "site: {nam: bad}", "site: {name: half}",
			"site: {name: second}", "site: {name: second}", "site: {name: second}",
		} {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			ticks <- time.Now()
			synctest.Wait()
		}
		if !slices.Equal(names, []string{"second"}) || strings.Count(log.String(), "last good") != 1 {
			t.Errorf("declared %q and logged\n%s", names, &log)
		}
	})
}
