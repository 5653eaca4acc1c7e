package portable

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// wasteWatch is the least time between two looks for wasteful files.
const wasteWatch = 250 * time.Millisecond

// curbing is the state of the read-ahead that the agent turns off.
type curbing struct {
	lookedAt time.Time
	// refusal is why the last try has failed.
	refusal error
}

// curbReadAhead keeps a refusal for status, since the policy can go on without.
func (a *attachment) curbReadAhead(now time.Time) error {
	var wasteful []pagecache.FileID
	if sample := a.sample.Load(); sample != nil && a.spec.SteersReadahead() && now.Sub(a.curbing.lookedAt) > wasteWatch {
		wasteful, a.curbing.lookedAt = sample.Wasteful(), now
	}
	if (len(wasteful) > 0 || a.route.Streaming()) && a.atDisk(func() { a.curbing.refusal = a.route.Curb(wasteful) }) {
		return engine.ErrNotAttached
	}
	return nil
}
