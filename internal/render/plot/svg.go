package plot

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"strings"
)

// Chart is what a figure shows. Its value axis always includes zero.
type Chart struct {
	Title, XLabel, YLabel string
	Series                []Series
}

// Series is one line, or one bar in each category.
type Series struct {
	Name string
	// Values has one entry for each x or category.
	Values []float64
}

// The edges of the plotting area and the sizes around it, in pixels.
const (
	left, right, top, bottom = 76, 660, 52, 392
	width, minHeight         = 900, 456
	legendLine               = 20
	legendRunes              = 28
)

// palette stays distinct under the common kinds of colour blindness.
var palette = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#7b52ab"}

func colour(series int) string { return palette[series%len(palette)] }

// Lines draws each series against x.
func Lines(out io.Writer, x []float64, chart Chart) error {
	c, err := newCanvas(chart, len(x))
	if err != nil {
		return err
	}
	across := newAxis(x, left, right)
	for pixel, label := range across.ticks {
		c.text(pixel, bottom+20, `text-anchor="middle"`, label)
	}
	for s, series := range chart.Series {
		var path strings.Builder
		pen := 'M'
		for i, value := range series.Values {
			if !finite(value) || !finite(x[i]) {
				pen = 'M'
				continue
			}
			px, py := across.pixel(x[i]), c.up.pixel(value)
			fmt.Fprintf(&path, "%c%.1f %.1f", pen, px, py)
			pen = 'L'
			c.printf(`<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s"/>`, px, py, colour(s))
		}
		// Dashes tell lines apart once the colours repeat.
		c.printf(`<path d="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="8 %d"/>`, path.String(), colour(s), 3*(s/len(palette)))
	}
	return c.finish(out)
}

// Bars draws a group of bars for each category.
func Bars(out io.Writer, categories []string, chart Chart) error {
	c, err := newCanvas(chart, len(categories))
	if err != nil {
		return err
	}
	group := float64(right-left) / float64(max(1, len(categories)))
	bar, zero := 0.8*group/float64(max(1, len(chart.Series))), c.up.pixel(0)
	for i, category := range categories {
		start := left + group*float64(i)
		c.text(start+group/2, bottom+20, `text-anchor="middle"`, shorten(category, max(3, int(group/7))))
		for s, series := range chart.Series {
			if value := series.Values[i]; finite(value) {
				y := c.up.pixel(value)
				c.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"><title>%s, %s: %.4g</title></rect>`,
					start+0.1*group+bar*float64(s), min(y, zero), 0.92*bar, max(y, zero)-min(y, zero), colour(s), escape(category), escape(series.Name), value)
			}
		}
	}
	return c.finish(out)
}

type canvas struct {
	svg bytes.Buffer
	up  axis
}

// newCanvas draws everything but the data and the ticks across.
func newCanvas(chart Chart, points int) (*canvas, error) {
	values := []float64{0}
	for _, series := range chart.Series {
		if len(series.Values) != points {
			return nil, fmt.Errorf("series %q has %d values for %d points", series.Name, len(series.Values), points)
		}
		values = append(values, series.Values...)
	}
	c := &canvas{up: newAxis(values, bottom, top)}
	height := max(minHeight, top+legendLine*(len(chart.Series)+1))
	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="sans-serif" font-size="13" fill="#222">`, width, height)
	c.printf(`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`, escape(chart.Title))
	c.text(left, 30, `font-size="16" font-weight="bold"`, chart.Title)
	c.text((left+right)/2, bottom+46, `text-anchor="middle"`, chart.XLabel)
	c.text(-(top+bottom)/2, 20, `text-anchor="middle" transform="rotate(-90)"`, chart.YLabel)
	for pixel, label := range c.up.ticks {
		c.printf(`<path d="M%d %.1fH%d" stroke="#ddd"/>`, left, pixel, right)
		c.text(left-8, pixel+4, `text-anchor="end"`, label)
	}
	for s, series := range chart.Series {
		y := top + legendLine*s
		c.printf(`<path d="M%d %dh20" stroke="%s" stroke-width="6" stroke-dasharray="8 %d"/>`, right+16, y, colour(s), 3*(s/len(palette)))
		c.text(right+42, float64(y+4), "", shorten(series.Name, legendRunes))
	}
	return c, nil
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(&c.svg, format+"\n", args...) }

func (c *canvas) text(x, y float64, attributes, text string) {
	c.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, escape(text))
}

func (c *canvas) finish(out io.Writer) error {
	c.printf("</svg>")
	_, err := c.svg.WriteTo(out)
	return err
}

func escape(text string) string { return html.EscapeString(visible(text)) }

func shorten(text string, most int) string {
	if runes := []rune(text); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return text
}
