package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench/report"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
	"github.com/cachebpf/cachebpf/test/lab"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// The lab's results are the manual's.
const (
	manual     = "docs/performance.md"
	labResults = "docs/bench"
)

const usualDisk = "slow"

// disks have the time that each takes for a request.
var disks = map[string]time.Duration{usualDisk: 2 * time.Millisecond, "fast": 500 * time.Microsecond, "instant": 5 * time.Microsecond}

type measurement struct {
	workloads.Options
	filter, policy, disk, host, tree, out string
	kernel                                job.Kernel
	repeats                               int
	profile                               bool
	// programs holds bench, workload and cachebpf.
	programs string
}

func measureCommand() *cobra.Command {
	var m measurement
	cmd := &cobra.Command{
		Use: "bench", Short: "Run the benchmarks, and write their tables and plots", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return m.run(cmd.Context()) },
	}
	flags := cmd.Flags()
	flags.StringVar(&m.filter, "filter", "", "the workloads that match this regular expression, in place of the headline ones")
	flags.StringVar(&m.disk, "disk", usualDisk, "the lab's disk: slow, fast or instant")
	flags.StringVar(&m.policy, "policy", "", "only these policies, separated by commas, beside the baselines")
	flags.IntVar(&m.repeats, "repeat", 1, "how often to run each setting; 0 only writes the report again")
	flags.BoolVar(&m.profile, "profile", false, "log where the CPU time goes, in place of any results")
	flags.IntVar(&m.Scale, "scale", 1, "multiplies the data, the limits and the operations")
	flags.StringVar(&m.Traces, "traces", os.Getenv("CACHEBPF_TRACES"), "a folder of block traces")
	flags.StringVar(&m.Twitter, "twitter", "", "one of Twitter's cache traces")
	flags.StringVar(&m.host, "host", "", "run on this host, with the data in this directory")
	flags.StringVar(&m.tree, "tree", "", "the source tree to search on this host")
	flags.StringVar((*string)(&m.kernel), "kernel", string(job.Patched), "the lab's kernel")
	flags.StringVar(&m.out, "out", "", "the directory for the results")
	return cmd
}

func (m *measurement) choose() ([]workloads.Workload, error) {
	if m.repeats < 0 || m.Scale < 1 || m.Scale > 1 && m.host == "" {
		return nil, errors.New("REPEAT must be 0 or more, and SCALE 1, or more with HOST=DIR")
	}
	if disks[m.disk] == 0 {
		return nil, fmt.Errorf("DISK is %q: choose from %s", m.disk, slices.Sorted(maps.Keys(disks)))
	}
	filter, err := regexp.Compile(m.filter)
	if err != nil {
		return nil, fmt.Errorf("FILTER: %w", err)
	}
	all, err := workloads.All(m.Options)
	if err != nil {
		return nil, err
	}
	var names []string
	chosen := slices.DeleteFunc(all, func(w workloads.Workload) bool {
		names = append(names, w.Name)
		return !filter.MatchString(w.Name) || m.filter == "" && w.Kind != workloads.Headline
	})
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no workload matches %q: choose from %s", m.filter, names)
	}
	if m.policy == "" {
		return chosen, nil
	}
	var only [][]string
	for name := range strings.SplitSeq(m.policy, ",") {
		policy, err := policies.Lookup(name)
		if err != nil {
			return nil, err
		}
		only = append(only, []string{policy.Name})
	}
	for i := range chosen {
		chosen[i].Policies, chosen[i].Hints, chosen[i].OnlyPolicies = only, nil, true
	}
	return chosen, nil
}

func (m *measurement) run(ctx context.Context) error {
	m.Tool = func(name string) (string, error) {
		l, err := lab.New(ctx)
		if err != nil {
			return "", err
		}
		return l.Tool(ctx, name)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	m.programs = filepath.Dir(self)
	m.Stores = filepath.Join(m.programs, "stores")
	chosen, err := m.choose()
	if err != nil {
		return err
	}
	slots := make(chan struct{}, 1)
	if m.host == "" {
		slots = make(chan struct{}, lab.Slots())
	}

	var running sync.WaitGroup
	errs := make([]error, len(chosen))
	for i := 0; i < len(chosen) && m.repeats > 0 && ctx.Err() == nil; i++ {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			errs[i] = m.measure(ctx, chosen[i])
		})
	}
	if running.Wait(); m.profile {
		return errors.Join(errs...)
	}
	dir, page := m.resultsDir(), manual
	if dir != labResults {
		page = filepath.Join(dir, "README.md")
	}
	return errors.Join(errors.Join(errs...), report.Write(dir, page))
}

func (m *measurement) resultsDir() string {
	if m.out == "" && m.host == "" && m.policy == "" {
		return labResults
	}
	return cmp.Or(m.out, "bin/bench-results")
}

// place names the lab's disk and kernel, unless they are the usual ones.
func (m *measurement) place() (names []string) {
	if m.disk != usualDisk && m.host == "" {
		names = append(names, m.disk)
	}
	if m.kernel != job.Patched && m.host == "" {
		names = append(names, string(m.kernel))
	}
	return names
}

// measure replaces a workload's results, once it has all of them.
func (m *measurement) measure(ctx context.Context, w workloads.Workload) error {
	dir, err := os.MkdirTemp(cmp.Or(m.host, m.programs), "cachebpf-bench-")
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	var results collector
	if err = w.Prepare(dir, m.repeats); err == nil && m.host != "" {
		err = m.onHost(ctx, dir, &results)
	} else if err == nil {
		err = m.inLab(ctx, dir, &results)
	}
	if os.RemoveAll(dir) != nil { // The run may have left files of root's.
		err = errors.Join(err, m.asRoot(context.WithoutCancel(ctx), "rm", "-rf", "--", dir).Run())
	}
	if err == nil {
		err = m.advise(ctx, results.all)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", w.Name, err)
	}
	if m.profile { // The sampling has cost time too.
		return nil
	}
	for i := range results.all {
		results.all[i].Place = strings.Join(m.place(), " ")
	}
	return report.Save(m.resultsDir(), strings.Join(append([]string{w.Name}, m.place()...), "."), results.all)
}

func (m *measurement) asRoot(ctx context.Context, args ...string) *exec.Cmd {
	args = append([]string{"env", "PATH=" + m.programs + ":" + os.Getenv("PATH")}, args...)
	if os.Geteuid() != 0 {
		args = append([]string{"sudo"}, args...)
	}
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Cancel, cmd.Stderr = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, os.Stderr
	return cmd
}

func (m *measurement) onHost(ctx context.Context, dir string, out io.Writer) error {
	args := []string{"bench", "run", fmt.Sprint("--repeat=", m.repeats), fmt.Sprint("--profile=", m.profile), "--", dir, filepath.Join(m.programs, "workload")}
	if m.tree != "" {
		args = append(args, m.tree)
	}
	cmd := m.asRoot(ctx, args...)
	cmd.Stdout = out
	return cmd.Run()
}

func (m *measurement) inLab(ctx context.Context, dir string, out io.Writer) error {
	l, err := lab.New(ctx)
	if err != nil {
		return err
	}
	const trees = "fs kernel mm net block crypto drivers lib security"
	script := fmt.Sprintf(`[ -e %[1]s ] || modprobe null_blk
		mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 -N 49152 %[1]s; mount -o noatime %[1]s %[2]s
		cp -R %[3]s/. %[2]s; cd %[4]s
		exec %[5]s/bench run --repeat=%[6]d --profile=%[8]t %[2]s %[5]s/workload %[7]s`,
		job.TimedDisk, job.Data, job.Files, job.Tree, job.Tools, m.repeats, trees, m.profile)
	return l.Run(ctx, lab.Guest{
		Job:    job.Job{Kind: job.Bare, Command: []string{"sh", "-ec", script}, Dir: "/", Tree: true},
		Kernel: m.kernel, Timeout: time.Duration(1+m.repeats) * time.Hour, ICount: true, DiskDelay: disks[m.disk],
		Copy: map[string]string{
			job.Files: dir, job.Tools + "/bench": filepath.Join(m.programs, "bench"), job.Tools + "/workload": filepath.Join(m.programs, "workload"),
		},
	}, out)
}
