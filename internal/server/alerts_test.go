package server_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// checkExposition holds a leader's page of metrics to the alert rules, the manual and promtool.
func checkExposition(t *testing.T, page string) {
	t.Helper()
	names := regexp.MustCompile(`sluice_[a-z_]+`)
	for _, name := range names.FindAllString(string(must(os.ReadFile("../../deploy/alerts.yml"))), -1) {
		// A healthy fleet has no warnings.
		if name != "sluice_warnings" && !strings.Contains(page, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which is not exported", name)
		}
	}
	manual := string(must(os.ReadFile("../../docs/reference/operations.md")))
	for _, name := range names.FindAllString(page, -1) {
		if !strings.Contains(manual, "`"+name) {
			t.Errorf("%s is not documented", name)
		}
	}
	if _, err := exec.LookPath("promtool"); err == nil {
		lint := exec.CommandContext(t.Context(), "promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(page)
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	}
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	manual, cases := string(must(os.ReadFile("../../docs/reference/operations.md"))), string(must(os.ReadFile("../../deploy/alerts_test.yml")))
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(string(must(os.ReadFile("../../deploy/alerts.yml"))), -1) {
		if !strings.Contains(manual, "`"+alert[1]+"`") || !strings.Contains(cases, "- alertname: "+alert[1]+"\n") {
			t.Errorf("%s needs an entry in the runbook and a test", alert[1])
		}
	}
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is not installed")
	}
	for _, args := range [][]string{{"check", "rules", "../../deploy/alerts.yml"}, {"test", "rules", "../../deploy/alerts_test.yml"}} {
		if output, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	}
}
