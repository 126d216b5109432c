// Command goodput reads the output of BenchmarkGoodput, and writes a chart of it as SVG.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"html"
	"io"
	"log"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

type point struct{ load, goodput float64 }

type curve struct {
	pool   string
	points []point
}

func main() {
	curves, err := read(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(draw(curves))
}

var resultLine = regexp.MustCompile(`(?m)^BenchmarkGoodput/load=([\d.]+)/pool=(\S+?)(?:-\d+)?\s.*?([\d.]+) goodput`)

func read(input io.Reader) (curves []*curve, err error) {
	text, err := io.ReadAll(input)
	if err != nil {
		return nil, err
	}
	for _, match := range resultLine.FindAllStringSubmatch(string(text), -1) {
		load, loadErr := strconv.ParseFloat(match[1], 64)
		goodput, goodputErr := strconv.ParseFloat(match[3], 64)
		if err := cmp.Or(loadErr, goodputErr); err != nil {
			return nil, err
		}
		i := slices.IndexFunc(curves, func(c *curve) bool { return c.pool == match[2] })
		if i < 0 {
			i = len(curves)
			curves = append(curves, &curve{pool: match[2]})
		}
		curves[i].points = append(curves[i].points, point{load, goodput})
	}
	if len(curves) == 0 {
		return nil, errors.New("the input has no results of BenchmarkGoodput")
	}
	return curves, nil
}

func draw(curves []*curve) string {
	const width, height, left, bottom, plotWidth, plotHeight = 720, 360, 60, 310, 500, 260
	colors := []string{"#2f7fc1", "#27a08a", "#777777", "#c8471f"}
	maxLoad := curves[0].points[len(curves[0].points)-1].load
	x := func(load float64) float64 { return left + plotWidth*load/maxLoad }
	y := func(goodput float64) float64 { return bottom - plotHeight*goodput }

	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13">`, width, height)
	add(`<rect width="%d" height="%d" fill="white"/>`, width, height)
	add(`<text x="12" y="22" font-weight="bold">Useful work on PostgreSQL, as a share of what the connections can do</text>`)
	for _, share := range []float64{0, 0.25, 0.5, 0.75, 1} {
		add(`<path d="M%d %.0fh%d" stroke="#ddd"/>`, left, y(share), plotWidth)
		add(`<text x="%d" y="%.0f" text-anchor="end">%.0f%%</text>`, left-8, y(share)+4, 100*share)
	}
	for load := 0.0; load <= maxLoad; load++ {
		add(`<text x="%.0f" y="%d" text-anchor="middle">%g</text>`, x(load), bottom+18, load)
	}
	add(`<text x="%d" y="%d" text-anchor="middle">Load, as a multiple of what fits</text>`, left+plotWidth/2, bottom+40)
	for i, c := range curves {
		color := colors[i%len(colors)]
		var points []string
		for _, p := range c.points {
			points = append(points, fmt.Sprintf("%.0f,%.0f", x(p.load), y(p.goodput)))
		}
		add(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2.5"/>`, strings.Join(points, " "), color)
		add(`<text x="%d" y="%d" fill="%s" font-weight="bold">%s</text>`, left+plotWidth+24, 60+22*i, color, html.EscapeString(c.pool))
	}
	add(`</svg>`)
	return svg.String()
}
