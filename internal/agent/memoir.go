package agent

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/record"
)

// A memoir is an attachment's part in the host's history. A failure there costs the attachment nothing but a warning.
type memoir struct {
	store    history.Store
	mode     engine.Mode
	log      *logrus.Entry
	workload func() string
	// recalled says that the history has been asked, and borrowed that the present choice is from there.
	recalled, borrowed bool
}

func newMemoir(store history.Store, rec record.Record, mode engine.Mode, log *logrus.Entry) *memoir {
	return &memoir{store: store, mode: mode, log: log, workload: sync.OnceValue(func() string { return attach.WorkloadOf(rec.Target) })}
}

// recall returns the workload's last choice at the first call, if that is a candidate and auto has made none yet.
func (m *memoir) recall(estimator *auto.Estimator, candidates *candidates) *auto.Change {
	asked := m.recalled
	if m.recalled = true; asked || m.mode != engine.Auto || estimator.Changes > 0 || m.workload() == "" {
		return nil
	}
	choice, err := m.store.Choice(m.workload())
	if m.warn(err); choice.Policy == "" {
		return nil
	}
	options, _ := candidates.read() // A broken config allows none.
	i := slices.IndexFunc(options.Candidates, func(policy *bpf.Policy) bool { return policy.Name == choice.Policy })
	if m.borrowed = i >= 0; !m.borrowed {
		return nil
	}
	estimator.Recall(auto.Measured{Reads: choice.Reads, Missed: choice.Missed, Modelled: choice.Modelled})
	return &auto.Change{Policy: options.Candidates[i], Evidence: fmt.Sprintf("it was the last choice for %.200s", m.workload())}
}

// note takes a change that has been made.
func (m *memoir) note(change auto.Change, estimator *auto.Estimator) {
	if m.mode != engine.Auto || change.IsTurn || m.workload() == "" || m.borrowed && estimator.Changes == 1 {
		return
	}
	measured := estimator.Measured()
	choice := history.Choice{Workload: m.workload(), Reads: measured.Reads, Missed: measured.Missed, Modelled: measured.Modelled}
	if m.borrowed = false; change.Policy != nil {
		choice.Policy = change.Policy.Name
	}
	m.warn(m.store.Remember(choice))
}

// end sums an attachment up, in the log and in the host's totals. A choice that has saved nothing this time is forgotten.
func (m *memoir) end(e engine.Estimate) {
	own, verb := attach.TotalsOf(m.mode, e), "saved"
	if m.mode == engine.Observe {
		verb = "auto would have saved"
	}
	summary := fmt.Sprintf("ended: read %.1f MiB, ", float64(own.ReadBytes)/(1<<20))
	if e.SavedBytes != nil && e.SavedSeconds != nil {
		share := cmp.Or(e.SavedShare(m.mode), new(float64))
		summary += fmt.Sprintf("%s %.1f MiB (%.0f%%) and %.1f s, ", verb, float64(*e.SavedBytes)/(1<<20), 100**share, *e.SavedSeconds)
	}
	m.log.WithField("verdict", e.Verdict).Infof("%scost %.2f s of CPU", summary, own.CPUSeconds)
	if m.warn(m.store.Add(own)); m.borrowed && own.SavedBytes <= 0 {
		m.warn(m.store.Remember(history.Choice{Workload: m.workload()}))
	}
}

func (m *memoir) warn(err error) {
	if err != nil {
		m.log.WithError(err).Warn("cannot use the host's history")
	}
}
