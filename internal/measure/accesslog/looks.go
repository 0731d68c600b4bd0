package accesslog

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"
)

// How nginx writes its variables.
var (
	looksLikeMsec     = regexp.MustCompile(`^\d{10}\.\d{3,9}$`).MatchString
	looksLikeDuration = regexp.MustCompile(`^\d{1,7}\.\d{3}$`).MatchString
	looksLikeAddress  = regexp.MustCompile(`^(unix:.+|(\d+\.\d+\.\d+\.\d+|\[[\w:.%]+\]):\d+)$`).MatchString
	looksLikeStatus   = regexp.MustCompile(`^[1-5]\d\d$`).MatchString
	looksLikeTarget   = regexp.MustCompile(`^([A-Z]+ (/|https?://)|/)`).MatchString
	looksLikeMethod   = regexp.MustCompile(`^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)$`).MatchString
)

func looksLikeLocalTime(text string) bool {
	if len(text) <= len(commonLayout) || text[len("02")] != '/' {
		return false
	}
	_, ok := parseTime(commonLayout+" -0700", text)
	return ok
}

func looksLikeISOTime(text string) bool {
	if len(text) <= len(time.DateTime) || text[len(time.DateOnly)] != 'T' {
		return false
	}
	_, ok := parseTime(time.RFC3339, text)
	return ok
}

// mayBeRequest keeps other programs' lines out of the samples: a request has a time, and a target or a server.
func (w *words) mayBeRequest(fields Fields) bool {
	timed, placed := false, false
	for i, value := range w.values {
		if label := w.labels[i]; label != "" {
			m := fields.meaningOf(label)
			timed, placed = timed || m.rank > 0 && m.role <= someTime, placed || m.rank > 0 && m.role == server
		}
		timed = timed || looksLikeLocalTime(value) || looksLikeISOTime(value) || looksLikeMsec(value)
	}
	return timed && (placed || slices.ContainsFunc(w.values, func(value string) bool { return looksLikeTarget(value) || looksLikeAddress(lastTry(value)) }))
}

// offerByLooks finds the columns of an nginx log_format that has no names for them.
func (t *table) offerByLooks(l *layout) {
	var durations, addresses []int
	for i, name := range t.names {
		values := t.values(i)
		mostly := func(looksRight func(string) bool) bool {
			right := 0
			for _, value := range values {
				if looksRight(lastTry(value)) {
					right++
				}
			}
			return 2*right > len(values)
		}
		switch named := t.log.options.Fields.meaningOf(name).rank > 0; {
		case named:
		case mostly(looksLikeMsec):
			l.offer(i, meaning{endTime, looksRank, 1, Nginx})
		case mostly(looksLikeLocalTime):
			l.offer(i, meaning{endTime, looksRank - 1, 0, Nginx})
		case mostly(looksLikeISOTime):
			// The last one, since an earlier one is from syslog.
			l.offer(i, meaning{endTime, min(1+i, vagueRank), 0, Nginx})
		case mostly(looksLikeDuration):
			durations = append(durations, i)
		case i > 0 && mostly(looksLikeAddress):
			addresses = append(addresses, i)
		case mostly(looksLikeTarget):
			l.offer(i, meaning{role: target, rank: looksRank})
		case mostly(looksLikeMethod):
			l.offer(i, meaning{role: method, rank: looksRank})
		case mostly(looksLikeStatus) && (slices.Contains(values, "200") || l.has(target) && l.columns[target].index == i-1):
			l.offer(i, meaning{role: status, rank: looksRank})
		}
	}
	t.offerServer(l, addresses)
	t.offerDurations(l, durations)
	if l.has(endTime) && l.columns[endTime].owner == Nginx {
		l.owner = Nginx
	}
}

// offerServer tells $upstream_addr from nginx's own address, which never changes, and from the clients', which seldom repeat.
func (t *table) offerServer(l *layout, addresses []int) {
	const enoughToJudge = 100
	best, bestCount := -1, 0
	for _, i := range addresses {
		values := t.values(i)
		count := len(slices.Compact(slices.Sorted(slices.Values(values))))
		if len(values) >= enoughToJudge && 2*count > len(values) {
			continue
		}
		if best < 0 || bestCount == 1 || count > 1 && count <= bestCount {
			best, bestCount = i, count
		}
	}
	if best < 0 {
		return
	}
	l.offer(best, meaning{server, looksRank, 0, Nginx})
	// ingress-nginx writes [$proxy_upstream_name] [$proxy_alternative_upstream_name] $upstream_addr.
	if best >= 2 && t.names[best-1] == bracketed && t.names[best-2] == bracketed && !strings.Contains(t.sample[0].cells[best-2], ":") {
		l.offer(best-2, meaning{role: backend, rank: looksRank})
	}
}

// offerDurations goes by size: $request_time, then $upstream_response_time, then $upstream_header_time.
// One that is far smaller than the first is $upstream_connect_time.
func (t *table) offerDurations(l *layout, durations []int) {
	const leastShare = 0.05
	typical, lists := map[int]float64{}, map[int]bool{}
	for _, i := range durations {
		var lasts []string
		for _, row := range t.sample {
			// Only rows with one try at a server can be compared.
			if at := l.cell(row.cells, server); at != "" && at == lastTry(at) {
				lasts = append(lasts, row.cells[i])
			}
			lists[i] = lists[i] || row.cells[i] != lastTry(row.cells[i]) || isAbsent(row.cells[i])
		}
		for _, seconds := range (notation{}).parseAll(lasts) {
			typical[i] += min(seconds, mostPlainSeconds)
		}
	}
	slices.SortStableFunc(durations, func(a, b int) int { return cmp.Compare(typical[b], typical[a]) })
	if len(durations) > 0 {
		least := leastShare * typical[durations[0]]
		durations = slices.DeleteFunc(durations, func(i int) bool { return typical[i] < least })
	}
	// $request_time is never absent and never a list.
	if first := slices.IndexFunc(durations, func(i int) bool { return !lists[i] }); first >= 0 && !l.has(totalTime) {
		l.offer(durations[first], meaning{totalTime, looksRank, 1, Nginx})
		durations = slices.Delete(durations, first, first+1)
	}
	if len(durations) > 0 && !l.has(serverTime) {
		l.offer(durations[0], meaning{serverTime, looksRank, 1, Nginx})
	}
}
