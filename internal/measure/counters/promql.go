package counters

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/prometheus/common/model"
)

// queryLabel marks each series in an answer with the query that it belongs to.
const queryLabel = "sluice_query"

var (
	quotedText   = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'`)
	rateFunction = regexp.MustCompile(`\b(i?rate|increase|i?delta)\s*\(`)
)

// CheckQuery refuses PromQL that plainly does not give running totals.
func CheckQuery(query string) error {
	if rateFunction.MatchString(quotedText.ReplaceAllString(query, "")) {
		return errors.New("give the counter itself, without rate() or increase(): the agent takes differences, so that they line up with CPU time")
	}
	return nil
}

// Query returns a reader that asks the Prometheus server at a URL. Each query must give running totals.
func Query(client *http.Client, server string, queries []string) *Reader {
	// One request, so that no scrape falls between the queries.
	var marked []string
	for i, query := range queries {
		marked = append(marked, fmt.Sprintf("label_replace((%s\n), %q, \"%d\", \"\", \"\")", query, queryLabel, i))
	}
	form := url.Values{"query": {strings.Join(marked, " or ")}}.Encode()
	fetch := func(ctx context.Context) (map[series]float64, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, server, strings.NewReader(form))
		if err != nil {
			return nil, err
		}
		request.URL.Path = strings.TrimSuffix(request.URL.Path, "/") + "/api/v1/query"
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		body, err := download(client, request)
		var answer struct {
			Status, Error string
			Data          struct{ Result model.Vector }
		}
		if malformed := json.Unmarshal(body, &answer); answer.Error != "" {
			return nil, fmt.Errorf("%s: %s", request.URL.Redacted(), answer.Error)
		} else if err != nil || malformed != nil || answer.Status != "success" {
			return nil, cmp.Or(err, fmt.Errorf("%s does not answer as a Prometheus server does", request.URL.Redacted()))
		}
		values := map[series]float64{}
		for _, sample := range answer.Data.Result {
			if query, err := strconv.Atoi(string(sample.Metric[queryLabel])); err == nil && query >= 0 && query < len(queries) {
				values[series{query, sample.Metric.String()}] = float64(sample.Value)
			}
		}
		return values, nil
	}
	return &Reader{queries: len(queries), fetch: fetch, relayed: true, shortestGap: longestScrapeInterval}
}
