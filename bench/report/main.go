// Command report reads the output of several rounds of the benchmarks, and
// prints each peer's cost as a ratio to nestpool's in the same round.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/perf/benchfmt"
	"golang.org/x/perf/benchmath"
)

const us = "nestpool"

// A work is one benchmark, with a cost for each pool in each round.
type work struct {
	name, unit string
	pools      []string
	costs      map[string][]float64
	allocs     []float64 // nestpool's
}

func main() {
	chart := flag.String("chart", "", "also draw the ratios in this SVG `file`")
	flag.Parse()
	works, err := read(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(table(works))
	if *chart != "" {
		if err := os.WriteFile(*chart, []byte(draw(works)), 0o644); err != nil {
			log.Fatal(err)
		}
	}
}

func read(input io.Reader) (works []*work, err error) {
	reader := benchfmt.NewReader(input, "input")
	for reader.Scan() {
		result, ok := reader.Result().(*benchfmt.Result)
		if !ok {
			continue
		}
		name, pool := path.Split(string(result.Name))
		if i := strings.LastIndex(pool, "-"); i >= 0 && strings.Trim(pool[i+1:], "0123456789") == "" {
			pool = pool[:i] // GOMAXPROCS
		}
		name = strings.NewReplacer("_", " ", "/", ": ").Replace(strings.TrimSuffix(name, "/"))
		i := slices.IndexFunc(works, func(w *work) bool { return w.name == name })
		if i < 0 {
			i, works = len(works), append(works, &work{name: name, costs: map[string][]float64{}})
		}
		works[i].add(strings.ReplaceAll(pool, "_", " "), result.Values)
	}
	for _, w := range works {
		for _, costs := range w.costs {
			if len(costs) != len(w.costs[us]) {
				return nil, fmt.Errorf("%s: not every pool ran in every round", w.name)
			}
		}
	}
	if len(works) == 0 {
		return nil, errors.Join(errors.New("the input has no benchmark results"), reader.Err())
	}
	return works, reader.Err()
}

func (w *work) add(pool string, values []benchfmt.Value) {
	if !slices.Contains(w.pools, pool) {
		w.pools = append(w.pools, pool)
	}
	for _, v := range values {
		if v.Unit != "allocs/step" {
			w.unit, w.costs[pool] = v.Unit, append(w.costs[pool], v.Value)
		} else if pool == us {
			w.allocs = append(w.allocs, v.Value)
		}
	}
}

// summarize gives the median and its 95% interval, as benchstat does.
func summarize(values []float64) benchmath.Summary {
	return benchmath.AssumeNothing.Summary(benchmath.NewSample(slices.Clone(values), &benchmath.DefaultThresholds), 0.95)
}

// ratio is above 1 where nestpool costs less than pool.
func (w *work) ratio(pool string) benchmath.Summary {
	var ratios []float64
	for round, cost := range w.costs[pool] {
		ratios = append(ratios, cost/w.costs[us][round])
	}
	return summarize(ratios)
}

func (w *work) cost() string {
	s := summarize(w.costs[us])
	text := fmt.Sprintf("%.0f B", s.Center)
	switch ns := s.Center * 1e9; {
	case w.unit != "sec/op":
	case ns >= 1e6:
		text = fmt.Sprintf("%.1f ms", ns/1e6)
	case ns >= 1e4:
		text = fmt.Sprintf("%.0f µs", ns/1e3)
	default:
		text = fmt.Sprintf("%.0f ns", ns)
	}
	return text + " ±" + s.PctRangeString()
}

func table(works []*work) string {
	text := "| Work | nestpool | Allocations | Each peer's cost, as a multiple of nestpool's |\n|---|---|---|---|\n"
	for _, w := range works {
		var ratios []string
		for _, pool := range w.pools {
			if r := w.ratio(pool); pool != us {
				ratios = append(ratios, fmt.Sprintf("%s **%.2f** ±%s", pool, r.Center, r.PctRangeString()))
			}
		}
		allocs := ""
		if len(w.allocs) > 0 {
			allocs = fmt.Sprint(math.Round(100*summarize(w.allocs).Center) / 100)
		}
		text += fmt.Sprintf("| %s | %s | %s | %s |\n", w.name, w.cost(), allocs, strings.Join(ratios, ", "))
	}
	return text
}
