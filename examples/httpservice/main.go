// Command httpservice is a small shop on nestpgx. Each order holds a transaction
// while it writes an audit row on a second connection. It serves Prometheus
// metrics at /metrics, and the debug page at /debug/nestpool.
//
//	go run ./examples/httpservice -postgres DSN
//	curl -d item=tea http://127.0.0.1:8080/orders
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/nestpool/nestpool/nesthttp"
	"github.com/nestpool/nestpool/nestotel"
	pgxpool "github.com/nestpool/nestpool/nestpgx" // the one changed line
)

func main() {
	dsn := flag.String("postgres", "", "the `DSN` of a database in which to create shop_orders and shop_audit")
	addr := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	flag.Parse()
	if *dsn == "" {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*dsn, *addr); err != nil {
		log.Fatal(err)
	}
}

func run(dsn, addr string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return err
	}
	config.Options.Name, config.Options.TrackCallers = "shop", true
	exporter, err := prometheus.New()
	if err != nil {
		return err
	}
	metrics, err := nestotel.Instrument(&config.Options, metric.NewMeterProvider(metric.WithReader(exporter)))
	if err != nil {
		return err
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := metrics.Observe(pool); err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, `
		create table if not exists shop_orders (id serial primary key, item text not null check (item <> ''));
		create table if not exists shop_audit (item text)`); err != nil {
		return err
	}

	mux := http.NewServeMux()
	mux.Handle("POST /orders", placeOrder(pool))
	mux.Handle("/metrics", promhttp.Handler())
	mux.Handle("/debug/nestpool", nesthttp.DebugHandler(pool))
	return serve(ctx, addr, nesthttp.Middleware(mux))
}

func placeOrder(pool *pgxpool.Pool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, item := r.Context(), r.FormValue("item")
		var id int
		err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			if _, err := pool.Exec(ctx, "insert into shop_audit values ($1)", item); err != nil {
				return err
			}
			return tx.QueryRow(ctx, "insert into shop_orders (item) values ($1) returning id", item).Scan(&id)
		})
		if err != nil {
			log.Print(err)
			http.Error(w, "the order failed", http.StatusInternalServerError)
			return
		}
		_, _ = fmt.Fprintln(w, "order", id)
	}
}

func serve(ctx context.Context, addr string, handler http.Handler) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("http://%s\n", listener.Addr())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
