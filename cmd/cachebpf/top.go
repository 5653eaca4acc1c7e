package main

import (
	"bytes"
	"cmp"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/cachebpf/cachebpf/internal/attach"
)

const (
	minInterval = 100 * time.Millisecond
	clearScreen = "\x1b[H\x1b[2J"
)

type topOptions struct {
	interval   time.Duration
	iterations uint
	asJSON     *bool
}

func newTopCommand() *cobra.Command {
	var opts topOptions
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the attached policies at work",
		Long: `Show what status shows, but for the last interval, with the containers that miss
most at the top. Ctrl-C ends it. With --json, it measures one interval and prints
the events counted in it.`,
		Example: `  sudo cachebpf top
  sudo cachebpf top --interval 10s --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if opts.interval < minInterval {
				return usageErrorf("--interval %v is too short; use %v or more", opts.interval, minInterval)
			}
			return runTop(cmd, opts)
		},
	}
	cmd.Flags().DurationVarP(&opts.interval, "interval", "d", 2*time.Second, "time between updates")
	cmd.Flags().UintVarP(&opts.iterations, "iterations", "n", 0, "stop after `N` updates (default: never)")
	opts.asJSON = jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("iterations", "json")
	return cmd
}

func runTop(cmd *cobra.Command, opts topOptions) error {
	manager, err := attach.OpenSwept(warner(cmd))
	if err != nil {
		return err
	}
	ctx, stop := untilInterrupted(cmd)
	defer stop()
	before, err := manager.List()
	if err != nil {
		return err
	}
	since := time.Now()
	for shown := uint(0); opts.iterations == 0 || shown < opts.iterations; shown++ {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(opts.interval):
		}
		after, err := manager.List()
		if err != nil {
			return err
		}
		now := time.Now()
		if *opts.asJSON {
			return printJSON(cmd.OutOrStdout(), activity(before, after))
		}
		if err := printFrame(cmd.OutOrStdout(), activity(before, after), now.Sub(since)); err != nil {
			return err
		}
		before, since = after, now
	}
	return nil
}

// activity returns what happened between two listings, with the most misses first.
func activity(before, after []attach.Status) []attach.Status {
	earlier := map[string]attach.Status{}
	for _, status := range before {
		earlier[status.ID] = status
	}
	var recent []attach.Status
	for _, status := range after {
		recent = append(recent, status.Since(earlier[status.ID]))
	}
	slices.SortStableFunc(recent, func(a, b attach.Status) int { return cmp.Compare(b.Misses, a.Misses) })
	return recent
}

// printFrame replaces the last frame on a terminal, and follows it elsewhere.
func printFrame(w io.Writer, recent []attach.Status, elapsed time.Duration) error {
	var table bytes.Buffer
	if err := printStatuses(&table, recent, elapsed); err != nil {
		return err
	}
	frame := append(table.Bytes(), '\n')
	if screen, ok := w.(*os.File); ok {
		if _, height, err := term.GetSize(int(screen.Fd())); err == nil && height > 1 {
			lines := slices.Collect(bytes.Lines(frame))
			frame = append([]byte(clearScreen), bytes.Join(lines[:min(len(lines), height-1)], nil)...)
		}
	}
	_, err := w.Write(frame)
	return err
}
