package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/policies"
)

type simulateFlags struct {
	policies []string
	pages    []uint
	batch    uint64
	params   []string
	trace    trace.Options
	controls controls.Controls
}

func newSimulateCommand() *cobra.Command {
	var flags simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate --policy A,B --pages N[,N] TRACE",
		Short: "Compare policies' hit ratios on a trace",
		Long: fmt.Sprintf(`Replays a trace through each policy's real bytecode, from a cold cache. Nothing
is attached, but loading BPF needs root. The policy "optimal" is Belady's bound.

TRACE is a file, or - for standard input: a recording, or text, plain or
compressed with gzip, zstd or xz. Each line holds a block number, or
"first-block count ignored sequence", or with --column a CSV record. The limits
are %d million requests and %d GiB of text.`,
			trace.MaxRequests/1_000_000, trace.MaxBytes>>30),
		Example: `  sudo cachebpf simulate --policy lru,s3fifo,optimal --pages 1000,5000 OLTP.lis.zst
  sudo cachebpf simulate --policy lfu --param half-life=16 --pages 50000 --column key gets.csv
  sudo cachebpf simulate --policy lru,./clock.policy --pages 1000 - < blocks.txt`,
		Args: cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	cmd.Flags().StringSliceVar(&flags.policies, "policy", nil, "policies: `names`, "+bpf.Extension+" files or optimal")
	cmd.Flags().UintSliceVar(&flags.pages, "pages", nil, "cache `sizes`, in pages")
	cmd.Flags().Uint64Var(&flags.batch, "batch", 32, "`pages` to evict when the cache is full; 1 for textbook results")
	cmd.Flags().StringArrayVar(&flags.params, "param", nil, "`NAME=VALUE` for the policies that have this parameter; can be repeated")
	cmd.Flags().StringArray(controls.MaxCache, nil, "cap each cache at this `SIZE`, or share of it; --pages can then be left out")
	cmd.Flags().StringArray(controls.MaxIdle, nil, "drop pages that go unused for this `DURATION`; needs a recording")
	traceFlags(cmd, &flags.trace)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		results, err := flags.simulate(cmd, args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), results)
		}
		return printResults(cmd, results)
	}
	return cmd
}

func (f *simulateFlags) check() error {
	switch {
	case len(f.policies) == 0 || len(f.pages) == 0 && f.controls.Cap.Bytes == 0:
		return usageErrorf("give --policy and --pages, as in --policy lru,optimal --pages 1000")
	case f.batch < 1 || f.batch > simulator.MaxBatch:
		return usageErrorf("--batch is %d: use 1 to %d", f.batch, simulator.MaxBatch)
	}
	for _, pages := range f.pages {
		if pages < 1 || uint64(pages) > simulator.MaxPages {
			return usageErrorf("--pages has %d: use 1 to %d", pages, uint64(simulator.MaxPages))
		}
	}
	return checkTraceFlags(f.trace)
}

// contender is a policy with its share of the parameters. Optimal has no policy.
type contender struct {
	policy *bpf.Policy
	params map[string]string
}

func (f *simulateFlags) contenders() ([]contender, error) {
	contenders := make([]contender, len(f.policies))
	for i, name := range f.policies {
		var err error
		switch {
		case policies.Normalize(name) == simulator.OptimalName:
		case strings.HasSuffix(name, bpf.Extension):
			contenders[i].policy, err = policies.ReadFile(name)
		default:
			contenders[i].policy, err = policies.Lookup(name)
		}
		if err != nil {
			return nil, err
		}
		contenders[i].params = map[string]string{}
	}
	for _, param := range f.params {
		if err := shareParam(contenders, param); err != nil {
			return nil, err
		}
	}
	return contenders, nil
}

// shareParam gives a parameter to the contenders that declare it. One must.
func shareParam(contenders []contender, param string) error {
	name, value, ok := strings.Cut(param, "=")
	if !ok {
		return usageErrorf("--param %q: use NAME=VALUE", param)
	}
	taken, unknown := false, usageErrorf("--param %q: %s has no parameters", param, simulator.OptimalName)
	for _, c := range contenders {
		if c.policy == nil {
			continue
		}
		switch err := c.policy.CheckParams(map[string]string{name: value}); {
		case err == nil:
			c.params[name], taken = value, true
		case errors.Is(err, bpf.ErrUnknownParam):
			unknown = err
		default:
			return err
		}
	}
	if !taken {
		return unknown
	}
	return nil
}

func (f *simulateFlags) simulate(cmd *cobra.Command, path string) ([]simulator.Result, error) {
	settings, err := controlFlags(cmd)
	if err != nil {
		return nil, err
	}
	f.controls, _ = settings.Parse() // controlFlags has.
	if err := f.check(); err != nil {
		return nil, err
	}
	contenders, err := f.contenders()
	if err != nil {
		return nil, err
	}
	requests, err := readTrace(path, f.trace)
	if err != nil {
		return nil, err
	}
	if len(requests.Requests) == 0 {
		return nil, fmt.Errorf("%s holds no requests; record while the container is busy", path)
	}
	if f.controls.MaxIdle != 0 {
		if requests, err = requests.WithMaxIdle(f.controls.MaxIdle); err != nil {
			return nil, err
		}
	}
	sizes := f.cacheSizes(requests)

	auto, err := autoOptions(cmd)
	if err != nil {
		return nil, err
	}
	progress := newProgress(len(sizes)*len(contenders), "simulating")
	defer progress.Close()
	var results []simulator.Result
	for _, pages := range sizes {
		for _, c := range contenders {
			result, err := c.run(auto, requests, pages, f.batch)
			if err != nil {
				return nil, err
			}
			results = append(results, result)
			_ = progress.Add(1) // A broken terminal should not lose the results.
		}
	}
	return results, nil
}

// cacheSizes returns those of --pages, within the cap.
func (f *simulateFlags) cacheSizes(requests *trace.Trace) (sizes []uint64) {
	pageBytes := uint64(os.Getpagesize())
	if requests.Recorded != nil {
		pageBytes = max(requests.Recorded.PageBytes, 1)
	}
	if len(f.pages) == 0 {
		f.pages = []uint{simulator.MaxPages}
	}
	for _, size := range f.pages {
		pages := uint64(size)
		if f.controls.Cap.IsSet() {
			pages = min(pages, max(f.controls.Cap.Under(pages*pageBytes)/pageBytes, 1))
		}
		sizes = append(sizes, pages)
	}
	return sizes
}

// autoOptions has auto choose as it would on this host. MGLRU stands in for the kernel's
// policy on any host, so that a trace always gives the same result.
func autoOptions(cmd *cobra.Command) (auto.Options, error) {
	cfg, _ := config.Load(config.Path) // A broken file allows no attach, and forbids no simulation.
	model, err := policies.Builtin(policies.MGLRU)
	var warning sync.Mutex
	return auto.Options{
		Model:      model,
		Candidates: auto.Candidates(func(policy *bpf.Policy) bool { return cfg.Allows(policy.Name) }),
		DropOut: func(policy *bpf.Policy, why error) {
			warning.Lock()
			defer warning.Unlock()
			warnf(cmd, "auto leaves %s out of its choice: %v", policy.Name, why)
		},
	}, err
}

func (c contender) run(options auto.Options, requests *trace.Trace, pages, batch uint64) (simulator.Result, error) {
	config := simulator.Config{Pages: pages, Batch: batch, Params: c.params}
	if c.policy == nil {
		return simulator.Optimal(requests, config), nil
	}
	return auto.Run(c.policy, options, requests, config)
}

func printResults(cmd *cobra.Command, results []simulator.Result) error {
	var rows [][]string
	for _, r := range results {
		rows = append(rows, []string{
			r.Policy, fmt.Sprint(r.Pages), fmt.Sprint(r.Requests), fmt.Sprint(r.Hits), fmt.Sprintf("%.2f%%", r.HitPercent()),
		})
		if r.FallbackEvictions > 0 {
			cmd.PrintErrf("%s proposed nothing %d times, so arbitrary pages were evicted\n", r.Policy, r.FallbackEvictions)
		}
		if r.Chosen != "" {
			cmd.PrintErrf("%s ended on %s with %d pages, after %d changes of course\n", r.Policy, r.Chosen, r.Pages, r.Changes)
		}
		if r.InvalidCalls > 0 {
			cmd.PrintErrf("%s made %d SDK calls with a bad folio or list\n", r.Policy, r.InvalidCalls)
		}
	}
	return printTable(cmd.OutOrStdout(), []string{"POLICY", "PAGES", "REQUESTS", "HITS", "HIT RATIO"}, rows)
}
