package counters

import (
	"bytes"
	"context"
	"fmt"
	"net/http"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// Scrape returns a reader of a page in Prometheus's text format. Its queries are the selectors.
func Scrape(client *http.Client, url string, selectors []Selector) *Reader {
	return &Reader{queries: len(selectors), fetch: func(ctx context.Context) (map[series]float64, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		if err != nil {
			return nil, err
		}
		request.Header.Set("Accept", "text/plain;version=0.0.4")
		page, err := download(client, request)
		if err != nil {
			return nil, err
		}
		values, err := selectFrom(page, selectors)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", request.URL.Redacted(), err)
		}
		return values, nil
	}}
}

func selectFrom(page []byte, selectors []Selector) (map[series]float64, error) {
	// Only the wanted lines are parsed: pages are large, and a flaw elsewhere should not matter.
	// Without their TYPE lines, the parts of a histogram are series like any others.
	var wanted bytes.Buffer
	for line := range bytes.Lines(page) {
		line = bytes.TrimSpace(line)
		name := line[:max(0, bytes.IndexAny(line, "{ \t"))]
		for _, selector := range selectors {
			if selector.metric == string(name) {
				wanted.Write(line)
				wanted.WriteByte('\n')
				break
			}
		}
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(&wanted)
	if err != nil {
		return nil, fmt.Errorf("among the selected series: %w", err)
	}
	values := map[series]float64{}
	for query, selector := range selectors {
		for _, metric := range families[selector.metric].GetMetric() {
			labels := model.LabelSet{}
			for _, pair := range metric.GetLabel() {
				labels[model.LabelName(pair.GetName())] = model.LabelValue(pair.GetValue())
			}
			if selector.matches(labels) {
				values[series{query, labels.String()}] = metric.GetUntyped().GetValue()
			}
		}
	}
	return values, nil
}
