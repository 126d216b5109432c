package main

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// draw charts, for each work, the ratio to its first peer. The scale is
// logarithmic, so that a win and a loss of the same size look the same.
func draw(works []*work) string {
	const width, top, row, even, doubling = 900, 56, 24, 560, 120
	x := func(ratio float64) float64 { return even + doubling*max(-1.8, min(2.2, math.Log2(ratio))) }
	height := top + row*len(works) + 12

	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13">`, width, height)
	add(`<rect width="%d" height="%d" fill="white"/>`, width, height)
	add(`<text x="12" y="22" font-weight="bold">The peer's cost as a multiple of nestpool's: to the right, nestpool wins</text>`)
	for _, ratio := range []float64{0.5, 1, 2, 4} {
		add(`<path d="M%.0f %dV%d" stroke="#ccc"/>`, x(ratio), top-6, height-8)
		add(`<text x="%.0f" y="%d" text-anchor="middle">%gx</text>`, x(ratio), top-12, ratio)
	}
	for i, w := range works {
		if len(w.pools) < 2 {
			continue
		}
		peer, y := w.pools[1], top+row*i
		ratio, color := w.ratio(peer).Center, "#2f7fc1"
		if ratio < 1 {
			color = "#c8471f"
		}
		add(`<text x="12" y="%d">%s <tspan fill="#666">vs %s</tspan></text>`, y+13, html.EscapeString(w.name), html.EscapeString(peer))
		add(`<rect x="%.1f" y="%d" width="%.1f" height="16" fill="%s"/>`, min(even, x(ratio)), y, math.Abs(x(ratio)-even), color)
		add(`<text x="%.1f" y="%d">%.2fx</text>`, max(even, x(ratio))+6, y+13, ratio)
	}
	add(`</svg>`)
	return svg.String()
}
