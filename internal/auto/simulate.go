package auto

import (
	"slices"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/policies"
)

// Run is simulator.Run for any policy of the catalogue. For auto it chooses among the
// options' candidates by their misses alone, and has their Model in force wherever auto stands aside.
func Run(policy *bpf.Policy, o Options, t *trace.Trace, config simulator.Config) (simulator.Result, error) {
	if policy.Name != policies.Auto || policy.Evicts() {
		return simulator.Run(policy, t, config)
	}
	pages := simulator.SampledPages(config.Pages, t)
	s := &simulated{oneIn: sampleFor(pages)}
	s.pages = float64(pages) / float64(s.oneIn)
	var err error
	if s.race, err = newRace(o, s.oneIn*t.Sample(), config.Pages*page.Size); err != nil {
		return simulator.Result{}, err
	}
	defer s.close()
	// None is held in reserve, since a real one is warmed with the requests that came before it.
	if err := s.enter(o.Candidates, nil, s.pages); err != nil {
		return simulator.Result{}, err
	}
	config.Steer = s.steer
	result, err := simulator.Run(o.Model, t, config)
	result.Policy, result.Chosen, result.Changes = policy.Name, s.choice(s.followed).Name(), s.changes
	return result, err
}

// simulated is a race whose real cache is the simulator's.
type simulated struct {
	*race
	oneIn   uint64
	pages   float64
	buffer  []simulator.Request
	changes uint64
}

func (s *simulated) steer(requests []simulator.Request, cache *simulator.Cache) (*bpf.Policy, error) {
	lap := lap{requests: s.buffer[:0]}
	for _, request := range requests {
		if s.leavesOut(request.Page) {
			continue
		}
		if lap.requests = append(lap.requests, request); request.Missed && trace.Action(request.Action) == trace.Reading {
			lap.missed++
		}
	}
	s.buffer, lap.reads = lap.requests, countReads(lap.requests)
	misses, err := s.replay(lap.requests, s.pages, s.pages)
	if err != nil {
		return nil, err
	}
	due, err := s.score(lap, misses, s.pages, func() ([]uint32, error) {
		all, err := cache.Pages()
		return slices.DeleteFunc(all, s.leavesOut), err
	})
	if err != nil || !due {
		return nil, err
	}
	proof, found := s.choose(s.pages, leastSaving)
	if !found {
		return nil, nil
	}
	s.changes++
	s.judge.follow(proof.winner)
	return s.lanes[proof.winner].policy, nil
}

// leavesOut keeps one page of each aligned run, as the engines do.
func (s *simulated) leavesOut(page uint32) bool {
	hash := (uint64(page)/s.oneIn + 1) * 0x9e3779b97f4a7c15
	return ((hash^hash>>32)*0xbf58476d1ce4e5b9>>32^uint64(page))%s.oneIn != 0
}
