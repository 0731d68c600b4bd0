package accesslog

import (
	"slices"
	"strings"
)

var envoyNames = []string{"start_time", "request", "response_code", "response_flags", "duration", "upstream_service_time", "upstream_host", "upstream_cluster"}

// envoyCells finds Envoy's default format, or Istio's, which has more fields after the flags and at the end:
//
//	[START_TIME] "REQUEST" CODE FLAGS RECEIVED SENT DURATION SERVICE_TIME "FORWARDED_FOR" "AGENT" "ID" "AUTHORITY" "UPSTREAM_HOST"
//
// It appends the cells of envoyNames. The error is NotARequest for a line of another format.
func envoyCells(w *words, into []string) ([]string, error) {
	const (
		// Places after the start time, and then after the count of bytes received.
		request, code, flagsAt               = 1, 2, 3
		duration, serviceTime, host, cluster = 2, 3, 8, 9
	)
	at := slices.Index(w.labels, bracketed)
	for at >= 0 && at < len(w.values) && (w.labels[at] != bracketed || !looksLikeISOTime(w.values[at])) {
		at++
	}
	// Where Envoy has its flags, nginx has a number.
	if at < 0 || at+flagsAt >= len(w.values) || !isDigits(w.values[at+code]) || !isEnvoyFlags(w.values[at+flagsAt]) {
		return into, NotARequest
	}
	start, rest := w.values[at:], w.values[at+flagsAt+1:]
	for len(rest) > host && (!isDigits(rest[0]) || !isDigits(rest[1]) || !isDigits(rest[duration])) {
		rest = rest[1:]
	}
	if len(rest) <= host && !strings.HasSuffix(start[0], "Z") {
		return into, NotARequest // nginx writes its zone in numbers.
	} else if len(rest) <= host {
		return into, envoyLayout
	}
	into = append(into, start[0], start[request], start[code], start[flagsAt], rest[duration], rest[serviceTime], rest[host])
	if len(rest) > cluster && strings.Contains(rest[cluster], "|") {
		return append(into, rest[cluster]), nil
	}
	return into, nil
}

const envoyLayout Skip = "cut short, or not Envoy's default format: use that, or JSON with %START_TIME%, %DURATION% and %UPSTREAM_HOST%"

func isEnvoyFlags(text string) bool {
	return text == "-" || text != "" && text[0] >= 'A' && text[0] <= 'Z' && text == strings.ToUpper(text)
}
