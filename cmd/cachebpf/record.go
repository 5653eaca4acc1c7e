package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/cachebpf/cachebpf/internal/advice/recorder"
	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/attach"
)

// recordFlags are those that record and advise share.
type recordFlags struct {
	duration time.Duration
	sample   uint64
}

func (f *recordFlags) add(cmd *cobra.Command, duration time.Duration) {
	cmd.Flags().DurationVarP(&f.duration, "duration", "d", duration, "how long to record, such as 90s or 10m; 0 is until Ctrl-C")
	cmd.Flags().Uint64Var(&f.sample, "sample", 0, "record one page in `N`; by default one for each 128 MiB of the memory limit")
}

func newRecordCommand() *cobra.Command {
	var flags recordFlags
	var output string
	cmd := &cobra.Command{
		Use:   "record TARGET -o FILE",
		Short: "Capture a container's page accesses",
		Long: fmt.Sprintf(`Watches a running container, with a policy or without, and changes nothing about
it. It ends at Ctrl-C, after --duration, when the container stops, or at %d
million events. The file holds no file names or contents. advise and simulate
read it, also if the recording was killed.

`, recorder.MaxEvents/1_000_000) + targetHelp,
		Example: `  sudo cachebpf record db -o db.rec --duration 10m
  sudo cachebpf advise db.rec`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeTarget,
		RunE: func(cmd *cobra.Command, args []string) error {
			return flags.record(cmd, args[0], func() (io.WriteCloser, error) { return createRecording(output) })
		},
	}
	flags.add(cmd, 0)
	cmd.Flags().StringVarP(&output, "output", "o", "", "the `file` to create, or - for standard output")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

func createRecording(path string) (io.WriteCloser, error) {
	if path == "-" {
		if term.IsTerminal(int(os.Stdout.Fd())) {
			return nil, usageErrorf("a recording is not text: give -o FILE, or redirect the output")
		}
		return os.Stdout, nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists; remove it, or give another name", path)
	}
	return file, err
}

// record creates its output only once nothing else can fail to start.
func (f *recordFlags) record(cmd *cobra.Command, target string, create func() (io.WriteCloser, error)) error {
	if f.duration < 0 || f.sample > recording.MaxSample {
		return usageErrorf("--duration cannot be negative, and --sample is at most %d", recording.MaxSample)
	}
	manager, match, err := attach.Find(target, warner(cmd))
	if err != nil {
		return err
	}
	var policy string
	if match.Attached {
		if status, err := manager.Status(match.ID); err == nil && status.State.InForce() {
			policy = status.Policy
		}
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	r, err := recorder.Start(match.Cgroup, policy, f.sample)
	if err != nil {
		return err
	}
	defer r.Close()
	out, err := create()
	if err != nil {
		return err
	}

	until := "until Ctrl-C"
	if f.duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.duration)
		defer cancel()
		until = fmt.Sprintf("for %s, or %s", f.duration, until)
	}
	cmd.PrintErrf("Recording %s %s.\n", sampleText(r.Sample), until)
	bar := newProgress(-1, "events")
	// A broken terminal should not end the recording.
	progress, err := r.Record(ctx, out, func(p recorder.Progress) { _ = bar.Set64(int64(p.Events)) })
	_ = bar.Close()
	if err := errors.Join(err, out.Close()); err != nil {
		return fmt.Errorf("the recording ends early, and is readable up to there: %w", err)
	}
	if progress.End != "" {
		cmd.PrintErrf("Ended, since %s.\n", progress.End)
	}
	cmd.PrintErrf("Recorded %d events in %s, and lost %d.\n", progress.Events, progress.Elapsed.Round(time.Second), progress.Lost)
	return nil
}

func sampleText(sample uint64) string {
	if sample == 1 {
		return "every page"
	}
	return fmt.Sprintf("one page in %d", sample)
}
