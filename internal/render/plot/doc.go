// Package plot writes figures as SVG charts and CSV tables.
//
// [Lines] draws series against a number and [Bars] draws them by category. Both write one
// self-contained SVG with no script or style sheet. A value that is not finite, such as NaN
// for an overloaded fleet, leaves a gap:
//
//	err := plot.Lines(out, []float64{0.5, 0.7, 0.9}, plot.Chart{
//		Title: "Delay", XLabel: "load", YLabel: "seconds",
//		Series: []plot.Series{{Name: "sluice", Values: []float64{0.2, 0.3, 0.6}}},
//	})
//
// [CSV] writes rows of [Text] and [Number] cells.
//
// Names come from users, so they stay text: they are escaped in SVG, and in CSV they
// cannot start a spreadsheet formula.
package plot
