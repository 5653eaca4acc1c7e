package lab

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

const tracesVariable = "CACHEBPF_TRACES"

// Selection chooses VM tests. An empty field chooses all.
type Selection struct {
	Suite  string
	Kernel job.Kernel
	// EveryKernel chooses the suites that are marked so, on all of StockKernels.
	EveryKernel bool
	// Short leaves out each suite's Long kernels, and the longTests.
	Short bool
	// Tests is the argument of go test's -run.
	Tests string
	// Benchmarks is the argument of go test's -bench. It runs no tests.
	Benchmarks string
	// ICount is as in Guest.
	ICount bool
	// StressTime, unless 0, chooses each suite's Stress tests, in their long form, on the debug kernel.
	StressTime time.Duration
	Seed       uint64
}

// A suiteRun is a suite on one kernel.
type suiteRun struct {
	suite  string
	kernel job.Kernel
}

func (r suiteRun) String() string { return fmt.Sprintf("%s on %s", r.suite, r.kernel) }

func findSuite(name string) (Suite, error) {
	var names []string
	for _, suite := range Suites {
		if suite.Name == name {
			return suite, nil
		}
		names = append(names, suite.Name)
	}
	return Suite{}, fmt.Errorf("unknown suite %q: choose from %s", name, names)
}

func (s Selection) runs() ([]suiteRun, error) {
	if s.Kernel != "" {
		if err := checkKernel(s.Kernel); err != nil {
			return nil, err
		}
	}
	if s.Suite != "" {
		if _, err := findSuite(s.Suite); err != nil {
			return nil, err
		}
		if s.Kernel != "" { // even one that the suite does not list
			return []suiteRun{{s.Suite, s.Kernel}}, nil
		}
	}
	var runs []suiteRun
	for _, suite := range Suites {
		kernels := suite.Kernels
		if s.EveryKernel {
			if kernels = StockKernels; !suite.EveryKernel {
				continue
			}
		}
		if s.StressTime > 0 {
			if kernels = []job.Kernel{cmp.Or(s.Kernel, job.Debug)}; suite.Stress == "" {
				continue
			}
		}
		for _, kernel := range kernels {
			if s.Short && slices.Contains(suite.Long, kernel) {
				continue
			}
			if (s.Suite == "" && !suite.ByName || s.Suite == suite.Name) && (s.Kernel == "" || s.Kernel == kernel) {
				runs = append(runs, suiteRun{suite.Name, kernel})
			}
		}
	}
	return runs, nil
}

// Test runs the selected suites through go test, as many at a time as there are slots.
func (l *Lab) Test(ctx context.Context, s Selection, out io.Writer) error {
	runs, err := s.runs()
	if err != nil {
		return err
	}
	if len(runs) == 1 {
		return l.goTest(ctx, runs[0], s, out)
	}

	var (
		workers sync.WaitGroup
		mu      sync.Mutex // guards out and what follows
		summary []string
		errs    []error
	)
	slots := make(chan struct{}, Slots())
	for _, r := range runs {
		slots <- struct{}{}
		workers.Go(func() {
			defer func() { <-slots }()
			var output bytes.Buffer
			done := progress("testing " + r.String())
			err := l.goTest(ctx, r, s, &output)
			done()
			mu.Lock()
			defer mu.Unlock()
			fmt.Fprintf(out, "\n===== %s\n%s", r, &output)
			summary = append(summary, fmt.Sprintf("%-24s %s", r, lastLines(output.Bytes(), 1)))
			errs = append(errs, err)
		})
	}
	workers.Wait()
	slices.Sort(summary)
	log.Printf("summary:\n%s", strings.Join(summary, "\n"))
	return errors.Join(errs...)
}

// goTest has go test build the suite and hand the binary to `lab exec`.
func (l *Lab) goTest(ctx context.Context, r suiteRun, s Selection, out io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	suite, err := findSuite(r.suite)
	if err != nil {
		return err
	}
	if s.StressTime > 0 {
		s.Tests = cmp.Or(s.Tests, suite.Stress)
	}
	var skipped []string
	if s.Short {
		skipped = longTests[r.suite]
	}
	args := []string{"test", "-tags=vm", "-vet=off", "-count=1", "-timeout=0", "-v", "-run=" + s.Tests, "-skip=" + skipPattern(skipped)}
	if s.Benchmarks != "" {
		args = append(args, "-run=^$", "-benchtime=1x", "-bench="+s.Benchmarks)
	}
	runner := fmt.Sprintf("-exec='%s' exec --icount=%t %s %s", self, s.ICount, r.suite, r.kernel)
	cmd := l.goCommand(ctx, ".", append(args, runner, "./test/"+r.suite)...)
	cmd.Env = append(cmd.Env, fmt.Sprint(job.StressTimeVariable, "=", s.StressTime), fmt.Sprint(job.SeedVariable, "=", s.Seed))
	cmd.Stdout, cmd.Stderr = out, out
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w", r, err)
	}
	return nil
}

// Exec runs a suite's test binary, argv[0], in the guest that the suite asks for.
func (l *Lab) Exec(ctx context.Context, name string, kernel job.Kernel, icount bool, argv []string, out io.Writer) error {
	suite, err := findSuite(name)
	if err != nil {
		return err
	}
	binary := job.Disk + "/" + name + ".test"
	g := suite.guest(kernel)
	g.Dir, g.ICount = job.Repo+"/test/"+name, icount || suite.ICount
	g.Env = []string{job.StressTimeVariable + "=" + os.Getenv(job.StressTimeVariable), job.SeedVariable + "=" + os.Getenv(job.SeedVariable)}
	if stress, _ := time.ParseDuration(os.Getenv(job.StressTimeVariable)); stress > 0 {
		g.Timeout = stress + 6*suite.Timeout
	}
	// The test's own limit comes first, since it says where the test hangs.
	g.Command = slices.Concat([]string{binary}, argv[1:], []string{fmt.Sprint("-test.timeout=", g.Timeout*9/10)})
	g.Copy[binary] = argv[0]
	if traces := os.Getenv(tracesVariable); traces != "" {
		g.Copy[job.Disk+"/traces"] = traces
		g.Env = append(g.Env, tracesVariable+"="+job.Disk+"/traces")
	}
	if suite.Prepare != "" {
		files, err := l.tempDir("files")
		if err != nil {
			return err
		}
		defer os.RemoveAll(files)
		if err := l.Install(ctx, "bpf"); err != nil {
			return err
		}
		prepare := command(ctx, "sh", "-ec", suite.Prepare)
		prepare.Dir, prepare.Env = l.repo, append(os.Environ(), "OUT="+files)
		if err := run(prepare); err != nil {
			return err
		}
		g.Copy[job.Files] = files
	}
	return l.Run(ctx, g, out)
}

func (s Suite) guest(kernel job.Kernel) Guest {
	return Guest{
		Job:     job.Job{Kind: s.Kind, Services: s.Services, Tree: s.Tree},
		Kernel:  kernel,
		Timeout: s.Timeout,
		NUMA:    s.NUMA,
		Tools:   s.Tools,
		Copy:    map[string]string{},
	}
}
