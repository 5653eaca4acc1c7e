package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

func traceFlags(cmd *cobra.Command, opts *trace.Options) {
	cmd.Flags().StringVar(&opts.Column, "column", "", "read CSV, with the key in this column: its `name`, or its position from 1 if there is no header")
	cmd.Flags().IntVar(&opts.Requests, "requests", 0, "read only the first `N` requests")
}

func checkTraceFlags(opts trace.Options) error {
	if opts.Requests < 0 || opts.Requests > trace.MaxRequests {
		return usageErrorf("--requests is %d: use 1 to %d", opts.Requests, trace.MaxRequests)
	}
	return nil
}

func readTrace(path string, opts trace.Options) (requests *trace.Trace, err error) {
	file, name := os.Stdin, "standard input"
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		defer file.Close()
		name = path
	}
	if requests, err = trace.ReadFile(file, opts); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return requests, nil
}
