package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/policies"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [TARGET]",
		Short: "Show the attached policies and their counters",
		Long: `Show each attached policy, or that of TARGET. Events are counted in pages, since
the policy was attached. FALLBACK is the share of all evictions that the kernel's
own policy made, and MEMORY is what the policy's tables take. CHOSEN is the policy
that auto follows, or that observe would. SAVED estimates the disk reads saved
against the kernel's own policy, or under observe those that auto would save, and
SHARE is their part of what the kernel would have read. TIME SAVED is how long they
would have held the container up, and CPU what the policy has cost. VERDICT holds
the one against the other, for the recent past.

` + targetHelp,
		Example: `  sudo cachebpf status
  sudo cachebpf status --json 3f2a9c | jq '.[0].hit_ratio'`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeTarget,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		statuses, err := readStatuses(cmd, args)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), statuses)
		}
		if err := printStatuses(cmd.OutOrStdout(), statuses, 0); err != nil || len(args) > 0 {
			return err
		}
		return printTotals(cmd.OutOrStdout(), history.Dir, statuses)
	}
	return cmd
}

// printTotals prints nothing until an attachment has ended, since the table has all until then.
func printTotals(w io.Writer, store history.Store, statuses []attach.Status) error {
	t, err := attach.HostTotals(store, statuses)
	if err != nil {
		_, err = fmt.Fprintln(w, "The host's totals are unknown:", text.Escape(err.Error()))
	} else if t.Attachments > uint64(len(statuses)) {
		_, err = fmt.Fprintf(w, "With those that have ended, the host's %d attachments have read %s, saved %s and %s, and cost %s of CPU\n",
			t.Attachments, size(t.ReadBytes), signedSize(t.SavedBytes), duration(&t.SavedSeconds, 1), duration(&t.CPUSeconds, 1))
	}
	return err
}

func readStatuses(cmd *cobra.Command, args []string) ([]attach.Status, error) {
	if len(args) == 0 {
		manager, err := attach.OpenSwept(warner(cmd))
		if err != nil {
			return nil, err
		}
		return manager.List()
	}
	manager, id, err := openAttached(cmd, args[0])
	if err != nil {
		return nil, err
	}
	status, err := manager.Status(id)
	return []attach.Status{status}, err
}

// printStatuses prints the table of status or, with the time that its counts took, the rates of top.
func printStatuses(w io.Writer, statuses []attach.Status, elapsed time.Duration) error {
	per, seconds := "", 1.0
	if elapsed > 0 {
		per, seconds = "/s", elapsed.Seconds()
	}
	count := func(count uint64) string { return fmt.Sprintf("%.0f", float64(count)/seconds) }
	header := []string{
		"CONTAINER", "NAME", "POLICY", "ENGINE", "STATE", "CACHED",
		"HIT RATIO", "MISSES" + per, "EVICTIONS" + per, "FALLBACK", "MEMORY", "CHOSEN", "SAVED" + per,
		"SHARE", "TIME SAVED" + per, "CPU" + per, "VERDICT",
	}
	var rows [][]string
	for _, s := range statuses {
		saved := "-"
		if s.SavedBytes != nil {
			saved = signedSize(int64(float64(*s.SavedBytes) / seconds))
		}
		rows = append(rows, []string{
			shortID(s.ID), displayName(s), cmp.Or(s.Policy, "-"), cmp.Or(s.Engine, "-"), string(s.State),
			size(s.CachedBytes), percent(s.HitRatio), count(s.Misses), count(s.Evictions),
			percent(s.FallbackShare), size(s.MemoryBytes), cmp.Or(s.Chosen, "-"), saved,
			percent(s.SavedShare), duration(s.SavedSeconds, seconds), duration(s.CPUSeconds, seconds), cmp.Or(string(s.Verdict), "-"),
		})
	}
	if err := printTable(w, header, rows); err != nil {
		return err
	}
	separator := "\n"
	for _, note := range statusNotes(statuses) {
		if _, err := fmt.Fprintln(w, separator+text.Escape(note)); err != nil {
			return err
		}
		separator = ""
	}
	return nil
}

func displayName(s attach.Status) string {
	if s.IsBareCgroup() {
		return s.Cgroup
	}
	return cmp.Or(s.Name, "-")
}

// statusNotes says why each engine is in use, why a policy is not active or is held back, and what its counters lack.
func statusNotes(statuses []attach.Status) []string {
	var engines, states []string
	for _, s := range statuses {
		note := fmt.Sprintf("The %s engine is in use: %s", s.Engine, s.EngineReason)
		if s.Engine != "" && !slices.Contains(engines, note) {
			engines = append(engines, note)
		}
		if s.State != engine.Active {
			states = append(states, fmt.Sprintf("%s is %s: %s", shortID(s.ID), s.State, s.Reason))
		} else if s.Reason != "" {
			states = append(states, fmt.Sprintf("%s is held back: %s", shortID(s.ID), s.Reason))
		}
		states = slices.Concat(states, estimateNotes(s), controlNotes(s))
		if s.LostEvents > 0 {
			states = append(states, fmt.Sprintf("%s lost %d events that came faster than the agent could take them, so it may have had more hits",
				shortID(s.ID), s.LostEvents))
		}
	}
	return append(engines, states...)
}

// estimateNotes gives the reason for auto's choice, what observe has found, and any warning.
func estimateNotes(s attach.Status) (notes []string) {
	id, observes := shortID(s.ID), s.Policy == policies.Observe && s.Chosen != ""
	if verb := "follows"; s.Evidence != "" {
		if observes {
			verb = "would follow"
		}
		notes = append(notes, fmt.Sprintf("%s %s %s: %s", id, verb, s.Chosen, s.Evidence))
	}
	if observes && s.ReadBytes != nil && s.SavedBytes != nil {
		note := fmt.Sprintf("%s has read %s from disk, of which auto would have saved %s", id, size(*s.ReadBytes), signedSize(*s.SavedBytes))
		if s.ReadBytesHalfMemory != nil && s.ReadBytesDoubleMemory != nil {
			note += fmt.Sprintf("; with half the memory it would have read %s, and with twice %s", size(*s.ReadBytesHalfMemory), size(*s.ReadBytesDoubleMemory))
		}
		notes = append(notes, note)
	}
	if s.WastedBytes != nil && s.ReadBytes != nil && engine.MuchWasted(*s.WastedBytes, *s.ReadBytes) {
		notes = append(notes, fmt.Sprintf("%s has read %s ahead in vain, %d%% of its disk reads; %s",
			id, size(*s.WastedBytes), 100**s.WastedBytes / *s.ReadBytes, engine.WasteFix))
	}
	if s.Warning != "" {
		notes = append(notes, fmt.Sprintf("%s has a warning: %s", id, s.Warning))
	}
	return notes
}

// controlNotes lists the controls, and says where they fall short.
func controlNotes(s attach.Status) (notes []string) {
	e, id := cmp.Or(s.Enforcement, &engine.Enforcement{}), shortID(s.ID)
	var set []string
	for _, name := range controls.Names {
		value, isSet := s.Controls[name]
		if name == controls.MaxCache && strings.HasSuffix(value, "%") {
			value += fmt.Sprintf(" (%s)", size(e.MaxCacheBytes))
		}
		if isSet {
			set = append(set, name+"="+value)
		}
	}
	if len(set) > 0 {
		notes = append(notes, fmt.Sprintf("%s has %s", id, strings.Join(set, " ")))
	}
	for _, rule := range e.Unmatched {
		notes = append(notes, fmt.Sprintf("%s has cached no file that matches %s; `cachebpf files %s` shows the paths", id, rule, id))
	}
	for _, unmet := range e.Unmet {
		notes = append(notes, fmt.Sprintf("%s falls short of its controls: %s", id, unmet))
	}
	return notes
}

func signedSize(bytes int64) string {
	if bytes < 0 {
		return "-" + size(uint64(-bytes))
	}
	return size(uint64(bytes))
}

// duration gives a time for each of so many seconds.
func duration(total *float64, seconds float64) string {
	if total == nil {
		return "-"
	}
	d := time.Duration(*total / seconds * float64(time.Second))
	if d.Abs() < time.Second {
		return d.Round(time.Millisecond).String()
	}
	return d.Round(time.Second / 10).String()
}

func percent(share *float64) string {
	if share == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100**share)
}
