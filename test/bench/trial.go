package bench

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench/op"
	"github.com/cachebpf/cachebpf/test/bench/profile"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// A trial is one run of a workload under one setting, from a cold cache.
type trial struct {
	*Host
	workloads.Workload
	setting    Setting
	repeat     int
	scratch    string
	containers []*container
	back       undo
}

func (h *Host) try(ctx context.Context, w workloads.Workload, s Setting, repeat int) ([]Result, error) {
	t := &trial{Host: h, Workload: w, setting: s, repeat: repeat, scratch: filepath.Join(h.Dir, "run")}
	defer os.RemoveAll(t.scratch)
	results := make([]Result, len(w.Jobs))
	for i, job := range w.Jobs {
		results[i] = Result{Workload: w.Name, Kind: w.Kind, Job: job.Name, Setting: s, Repeat: repeat}
	}
	err := t.start(ctx)
	if err == nil {
		err = t.measure(results)
	}
	err = errors.Join(err, t.back.run())

	// The runtime passes its container's status on.
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 128+int(syscall.SIGKILL) && ctx.Err() == nil {
		for i := range results {
			results[i].Failure = "out of memory"
		}
		return results, nil
	}
	if err == nil && s.Sample > 0 {
		results[0].Recording, err = os.ReadFile(t.recording())
	}
	return results, err
}

func (t *trial) recording() string { return filepath.Join(t.scratch, "recording") }

func (t *trial) start(ctx context.Context) error {
	var commands, programs []string
	data := make([]string, len(t.Jobs))
	for i, job := range t.Jobs {
		if data[i] = job.DataDir(t.Dir); job.Writes {
			data[i] = job.DataDir(t.scratch)
			if err := cloneStore(job.DataDir(t.Dir), data[i]); err != nil {
				return err
			}
		}
		programs = append(programs, ownPrograms(data[i])...)
		command := slices.IndexFunc(job.Args, func(arg string) bool { return !strings.HasPrefix(arg, "-") })
		if command >= 0 && !strings.HasPrefix(job.Args[command], "./") {
			commands = append(commands, job.Args[command])
		}
		if err := setReadAhead(data[i], job.ReadAheadKiB, &t.back); err != nil {
			return err
		}
	}
	if err := errors.Join(t.apply(ctx, t.setting, &t.back), t.coldCache(commands, programs)); err != nil {
		return err
	}
	for i, job := range t.Jobs {
		var policy string
		if names := t.setting.Policies; len(names) > 0 {
			policy = names[i%len(names)]
		}
		c, err := t.Host.start(ctx, job, job.DataDir(t.scratch)+".bundle", data[i], policy, t.setting.Hint)
		if err != nil {
			return err
		}
		t.containers = append(t.containers, c)
		t.back.add(c.stop)
	}
	if t.setting.Sample == 0 {
		return nil
	}
	// The file gets its header once the probes are attached.
	started := func() bool { info, err := os.Stat(t.recording()); return err == nil && info.Size() > 0 }
	return t.background(ctx, &t.back, started, "record", t.containers[0].cgroup, "-o", t.recording(), fmt.Sprint("--sample=", t.setting.Sample))
}

func (t *trial) measure(results []Result) error {
	if _, err := t.phase(0); err != nil {
		return err
	}
	before, estimates := make([]usage, len(results)), make([]engine.Estimate, len(results))
	for i, c := range t.containers {
		if t.setting.Engine != "" {
			status, err := t.status(c)
			if err != nil {
				return err
			}
			estimates[i] = status.Estimate
		}
		var err error
		if before[i], err = c.usage(); err != nil {
			return err
		}
	}
	phases, err := t.measuredPhase()
	for i := 0; i < len(results) && err == nil; i++ {
		var after usage
		after, err = t.containers[i].usage()
		r := &results[i]
		r.Phase, r.ReadBytes, r.CPUSeconds = phases[i], after.readBytes-before[i].readBytes, (after.cpu - before[i].cpu).Seconds()
		r.WrittenBytes = after.writtenBytes - before[i].writtenBytes
		err = errors.Join(err, t.describe(t.containers[i], r, estimates[i]))
	}
	return err
}

func (t *trial) measuredPhase() ([]op.Phase, error) {
	if !t.Profile {
		return t.phase(1)
	}
	samples, err := profile.Start()
	if err != nil {
		return nil, err
	}
	phases, phaseErr := t.phase(1)
	text, err := samples.Stop(t.cachebpf)
	log.Printf("%s under %s:\n%s", t.Name, trialName(t.setting, t.repeat), text)
	return phases, errors.Join(phaseErr, err)
}

// phase runs the first job's operations once, and the other's round and round meanwhile.
func (t *trial) phase(number int) ([]op.Phase, error) {
	var (
		phases, errs = make([]op.Phase, len(t.Jobs)), make([]error, len(t.Jobs))
		running      sync.WaitGroup
		over         atomic.Bool
	)
	for i, c := range t.containers {
		running.Go(func() {
			defer over.Store(true)
			ops, err := os.ReadFile(c.OpsFile(t.Dir, t.repeat, number))
			if i == 0 && err == nil {
				_, err = c.input.Write(ops)
			}
			const step = 100 * op.Bytes
			for at := 0; i > 0 && err == nil && !over.Load(); at = (at + step) % (len(ops) / step * step) {
				_, err = c.input.Write(ops[at : at+step])
			}
			if errs[i] = err; err == nil {
				phases[i], errs[i] = c.mark()
			}
		})
	}
	running.Wait()
	return phases, errors.Join(errs...)
}
