package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/common/expfmt"
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/metrics"
)

func newMetricsCommand() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use:   "metrics",
		Short: "Print or serve the counters for Prometheus",
		Long: `Print the counters of status and the agent's health once, in Prometheus' text
format, or serve them at /metrics. The server has no authentication, and shows
containers' names.`,
		Example: `  sudo cachebpf metrics
  sudo cachebpf metrics --listen 127.0.0.1:9847`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, _, err := net.SplitHostPort(address); address != "" && err != nil {
				return usageErrorf("--listen: %w; use HOST:PORT, such as 127.0.0.1:9847", err)
			}
			manager, err := attach.OpenSwept(warner(cmd))
			if err != nil {
				return err
			}
			registry := prometheus.NewRegistry()
			registry.MustRegister(metrics.Collector{List: manager.List, History: history.Dir}, metrics.Agent(api.AskVitals))
			if address == "" {
				return printMetrics(cmd.OutOrStdout(), registry)
			}
			return serveMetrics(cmd, address, registry)
		},
	}
	cmd.Flags().StringVar(&address, "listen", "", "serve HTTP at `HOST:PORT` until interrupted")
	return cmd
}

func printMetrics(w io.Writer, registry prometheus.Gatherer) error {
	families, err := registry.Gather()
	if err != nil {
		return err
	}
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(w, family); err != nil {
			return err
		}
	}
	return nil
}

func serveMetrics(cmd *cobra.Command, address string, registry prometheus.Gatherer) error {
	ctx, stop := untilInterrupted(cmd)
	defer stop()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	cmd.PrintErrf("Serving http://%s/metrics\n", listener.Addr())
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
