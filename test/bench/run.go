package bench

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// SampleRate is the one page in so many by which Belady's bound is simulated.
const SampleRate = 8

// unsurveyed are the policies that are not for general use, or that are no fixed ones.
var unsurveyed = []string{"noop", "bypass", policies.MGLRU, policies.ClassicLRU, policies.Auto, policies.Observe}

// Run runs the workload in h.Dir under all its settings, and reports each result as it comes.
func (h *Host) Run(ctx context.Context, report func(Result) error) error {
	w, err := workloads.Load(h.Dir)
	if err != nil {
		return err
	}
	if err := h.inspect(); err != nil {
		return err
	}
	for i := range w.Jobs {
		if w.Jobs[i].Tree {
			if err := h.plantTree(&w.Jobs[i]); err != nil {
				return err
			}
		}
	}
	r := &run{host: h, workload: w, report: report, reads: map[string]int64{}}
	if w.Kind == workloads.Survey && !w.OnlyPolicies {
		if err := r.survey(ctx); err != nil {
			return err
		}
	}
	for repeat := range h.Repeats {
		if err := r.each(ctx, repeat, r.settings()...); err != nil {
			return err
		}
	}
	return nil
}

type run struct {
	host     *Host
	workload workloads.Workload
	report   func(Result) error
	// reads has an entry for each trial that has run.
	reads map[string]int64
}

func trialName(s Setting, repeat int) string {
	return fmt.Sprintf("%s, repeat %d", strings.TrimSuffix(s.Name()+" on "+s.Engine, " on "), repeat+1)
}

func (r *run) each(ctx context.Context, repeat int, settings ...Setting) error {
	for _, s := range settings {
		name := trialName(s, repeat)
		if _, done := r.reads[name]; done {
			continue
		}
		results, err := r.host.try(ctx, r.workload, s, repeat)
		if err != nil {
			return fmt.Errorf("%s under %s: %w", r.workload.Name, name, err)
		}
		for _, result := range results {
			log.Printf("%s under %s: %s", result.Job, name, result.summary())
			if r.reads[name] += result.ReadBytes; result.Failure != "" {
				r.reads[name] = 1 << 60
			}
			if err := r.report(result); err != nil {
				return err
			}
		}
	}
	return nil
}

// survey records the workload, and finds the policy that reads least among those that it does not name.
func (r *run) survey(ctx context.Context) error {
	var others []Setting
	for _, name := range policies.Names() {
		if !slices.Contains(unsurveyed, name) && !slices.ContainsFunc(r.workload.Policies, func(p []string) bool { return p[0] == name }) {
			others = append(others, Setting{Policies: []string{name}, Engine: r.host.engines[0]})
		}
	}
	if err := r.each(ctx, 0, append([]Setting{{Sample: 1}}, others...)...); err != nil {
		return err
	}
	best := slices.MinFunc(others, func(a, b Setting) int { return cmp.Compare(r.reads[trialName(a, 0)], r.reads[trialName(b, 0)]) })
	r.workload.Policies = append(r.workload.Policies, best.Policies)
	return nil
}

// settings are those of every repeat.
func (r *run) settings() []Setting {
	settings := []Setting{{Classic: true}, {}}
	for _, hint := range r.workload.Hints {
		settings = append(settings, Setting{Classic: true, Hint: hint})
	}
	if r.workload.Kind == workloads.Headline && !r.workload.OnlyPolicies {
		settings = append(settings, Setting{Sample: SampleRate})
	}
	if r.host.Profile {
		settings = []Setting{{}}
	}
	for _, engine := range r.host.engines {
		for _, names := range r.workload.Policies {
			settings = append(settings, Setting{Policies: names, Engine: engine})
		}
	}
	return settings
}
