package attach

import (
	"cmp"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxConfigBytes = 64 << 20
	// usualQueueTimeout is assumed where the files cannot be read. It is the 'timeout connect' of HAProxy's examples.
	usualQueueTimeout = 5 * time.Second
)

// queueRules are what the runtime API does not tell of a backend, and only its configuration does.
type queueRules struct {
	// fixedLimits says that no server has a minconn. Setting the maxconn of one that has can overwrite
	// its minconn, which cannot be read or put back.
	fixedLimits bool
	// timeout is the wait after which a queued request fails.
	timeout time.Duration
}

// readConfig returns the text of the files that the process was started with, or "" if one is out of reach.
func (s *session) readConfig(p process) (string, error) {
	answer, err := s.ask("show env HAPROXY_CFGFILES")
	paths, found := strings.CutPrefix(answer, "HAPROXY_CFGFILES=")
	if host, _ := os.Hostname(); err != nil || !found || host != p.Node {
		return "", err
	}
	var all strings.Builder
	for path := range strings.SplitSeq(paths, ";") {
		if !filepath.IsAbs(path) {
			path = filepath.Join("/proc", strconv.Itoa(p.PID), "cwd", path)
		}
		if !appendFile(&all, path) {
			return "", nil
		}
	}
	return all.String(), nil
}

func appendFile(all *strings.Builder, path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	_, err = io.Copy(all, io.LimitReader(file, int64(maxConfigBytes-all.Len())))
	all.WriteByte('\n')
	return err == nil && all.Len() < maxConfigBytes
}

var sectionWords = []string{
	"global", "defaults", "frontend", "backend", "listen", "resolvers", "peers", "userlist", "cache", "ring", "mailers", "program", "http-errors", "log-forward",
}

type section struct {
	minConn        bool
	queue, connect time.Duration
}

// queueRulesOf reads a backend's section, over the defaults that it inherits.
func queueRulesOf(config, backend string) queueRules {
	var current, latest, wanted *section
	named := map[string]*section{}
	for line := range strings.Lines(strings.TrimPrefix(config, "\ufeff")) {
		line, _, _ = strings.Cut(line, "#")
		words := append(strings.Fields(line), "", "")
		switch {
		case slices.Contains(sectionWords, words[0]):
			parent := latest
			if words[0] == "defaults" {
				parent = nil
			}
			if i := slices.Index(words, "from"); i > 0 {
				parent = named[words[i+1]]
			}
			current = new(*cmp.Or(parent, &section{}))
			if words[0] == "defaults" {
				latest, named[words[1]] = current, current
			} else if (words[0] == "backend" || words[0] == "listen") && strings.Trim(words[1], `"'`) == backend {
				wanted = current
			}
		case current == nil:
		case words[0] == "timeout" && words[1] == "queue":
			current.queue = parseTimeout(words[2])
		case words[0] == "timeout" && words[1] == "connect":
			current.connect = parseTimeout(words[2])
		case slices.Contains(words, "minconn"):
			current.minConn = true
		}
	}
	if wanted == nil {
		return queueRules{timeout: usualQueueTimeout}
	}
	return queueRules{fixedLimits: !wanted.minConn, timeout: cmp.Or(wanted.queue, wanted.connect, usualQueueTimeout)}
}

// parseTimeout is 0 for what it cannot read, such as a variable. A bare number is milliseconds.
func parseTimeout(text string) time.Duration {
	if _, err := strconv.Atoi(text); err == nil {
		text += "ms"
	}
	timeout, _ := time.ParseDuration(text)
	return max(timeout, 0)
}
