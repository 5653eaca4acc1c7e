package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/advice/advisor"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/policies"
)

type adviseFlags struct {
	recordFlags
	trace  trace.Options
	pages  uint64
	plot   string
	engine string
}

func newAdviseCommand() *cobra.Command {
	var flags adviseFlags
	cmd := &cobra.Command{
		Use:   "advise TARGET|FILE",
		Short: "Recommend a policy and a memory limit",
		Long: `Records a running container, replays its accesses through every policy, and ranks
them by the disk reads that they predict. Nothing about the container changes.

FILE is a recording, or with --pages any trace that simulate reads; - is standard
input. ` + targetHelp,
		Example: `  sudo cachebpf advise db --duration 5m
  sudo cachebpf advise db.rec --plot curves.svg
  sudo cachebpf advise --pages 5000 OLTP.lis.zst`,
		Args: cobra.ExactArgs(1),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, word string) ([]cobra.Completion, cobra.ShellCompDirective) {
			targets, _ := completeTarget(cmd, args, word)
			return targets, cobra.ShellCompDirectiveDefault
		},
	}
	asJSON := jsonFlag(cmd)
	flags.add(cmd, time.Minute)
	traceFlags(cmd, &flags.trace)
	cmd.Flags().Uint64Var(&flags.pages, "pages", 0, "the cache's `size` in pages, in place of the recorded one")
	cmd.Flags().StringVar(&flags.plot, "plot", "", "draw the miss-ratio curves in this .svg or .png `file`")
	cmd.Flags().StringVar(&flags.engine, "engine", "", "predict for this `engine`, kernel or portable (default: this host's)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		advice, err := flags.advise(cmd, args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), advice.Rows)
		} else {
			err = printAdvice(cmd.OutOrStdout(), advice)
		}
		return errors.Join(err, flags.writePlot(advice))
	}
	return cmd
}

func (f *adviseFlags) plotFormat() string {
	return strings.ToLower(strings.TrimPrefix(filepath.Ext(f.plot), "."))
}

// check comes before the recording, which may take long.
func (f *adviseFlags) check(cmd *cobra.Command) error {
	if cmd.Flags().Changed("pages") && (f.pages < 1 || f.pages > simulator.MaxPages) {
		return usageErrorf("--pages is %d: use 1 to %d", f.pages, uint64(simulator.MaxPages))
	}
	if !slices.Contains([]string{"", engine.Kernel, engine.Portable}, f.engine) {
		return usageErrorf("--engine is %q: use %s or %s", f.engine, engine.Kernel, engine.Portable)
	}
	if f.plot != "" {
		if !slices.Contains(advisor.PlotFormats, f.plotFormat()) {
			return usageErrorf("--plot %s: end the name in .svg or .png", f.plot)
		}
		if _, err := os.Stat(filepath.Dir(f.plot)); err != nil {
			return fmt.Errorf("--plot: %w", err)
		}
	}
	return checkTraceFlags(f.trace)
}

// hostEngine leaves the portable engine unprobed, since a probe would start its agent.
func hostEngine(cmd *cobra.Command) string {
	cfg, err := config.Load(config.Path)
	if err != nil {
		warnf(cmd, "%v", err)
	}
	if cfg.Engine == engine.Portable || kernel.Probe() != nil {
		return engine.Portable
	}
	return engine.Kernel
}

func (f *adviseFlags) advise(cmd *cobra.Command, source string) (advisor.Advice, error) {
	if err := f.check(cmd); err != nil {
		return advisor.Advice{}, err
	}
	// A trace is a few large arrays, so collecting often costs little and halves the peak.
	debug.SetGCPercent(20)
	requests, err := f.read(cmd, source)
	if err != nil {
		return advisor.Advice{}, err
	}
	debug.FreeOSMemory()

	options := advisor.Options{Pages: f.pages}
	if options.Auto, err = autoOptions(cmd); err != nil {
		return advisor.Advice{}, err
	}
	if f.engine == engine.Portable || f.engine == "" && hostEngine(cmd) == engine.Portable {
		options.Portable, options.Headroom = true, headroom.Steady
	}
	for _, name := range policies.Names() {
		if policy, err := policies.Lookup(name); err == nil {
			options.Policies = append(options.Policies, policy)
		} else {
			warnf(cmd, "%v", err)
		}
	}
	bar := newProgress(1, "simulating")
	defer bar.Close()
	options.Progress = func(done, total int) {
		bar.ChangeMax(total)
		_ = bar.Set(done) // A broken terminal should not lose the advice.
	}
	advice, err := advisor.Advise(requests, options)
	if errors.Is(err, advisor.ErrNoSize) {
		err = usageErrorf("%w; give the cache's size with --pages, as in --pages 262144 for 1 GiB", err)
	}
	return advice, err
}

// memoryFile holds a recording that is not kept.
type memoryFile struct{ bytes.Buffer }

func (*memoryFile) Close() error { return nil }

// read takes anything that exists and is no directory for a file. A cgroup is a directory.
func (f *adviseFlags) read(cmd *cobra.Command, source string) (*trace.Trace, error) {
	info, statErr := os.Stat(source)
	if source == "-" || statErr == nil && !info.IsDir() {
		return readTrace(source, f.trace)
	}
	var recorded *memoryFile
	err := f.record(cmd, source, func() (io.WriteCloser, error) { recorded = &memoryFile{}; return recorded, nil })
	if _, wrongUsage := errors.AsType[usageError](err); err != nil && !wrongUsage && recorded == nil && statErr != nil {
		return nil, fmt.Errorf("there is no file %s, and it cannot be recorded: %w", source, err)
	} else if err != nil {
		return nil, err
	}
	return trace.Read(recorded, f.trace)
}

func (f *adviseFlags) writePlot(advice advisor.Advice) error {
	if f.plot == "" {
		return nil
	}
	var image bytes.Buffer
	if err := advice.Plot(&image, f.plotFormat()); err != nil {
		return fmt.Errorf("draw %s: %w", f.plot, err)
	}
	return renameio.WriteFile(f.plot, image.Bytes(), 0o644)
}
