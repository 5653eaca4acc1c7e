package auto

import (
	"math"

	"github.com/cachebpf/cachebpf/internal/page"
)

// revocableTurnovers is about as long as the kernel may take to win the cache other memory.
const revocableTurnovers = 16

// revocable is the saving of the last revocableTurnovers, and what reclaim had won when it was last revoked.
type revocable struct {
	recentBytes, recentSeconds float64
	won                        uint64
}

func (a *account) save(bytes, seconds float64) {
	add(&a.SavedBytes, bytes)
	add(&a.SavedSeconds, seconds)
	a.recentBytes, a.recentSeconds = a.recentBytes+bytes, a.recentSeconds+seconds
}

// revoke takes the recent saving back if reclaim has won the cache more memory than ever, and reports that. It does so
// after so many evictions, which would have come sooner with no policy. So the model has had too little memory.
// A little more matters only if it has made everything fit.
func (a *account) revoke(won uint64, cachePages, turnovers float64, fits bool) bool {
	if a.recentBytes <= 0 { // What was won before the saving began is no reason to doubt it.
		a.won = max(a.won, won)
	}
	fade, matters := math.Exp(-turnovers/revocableTurnovers), cachePages/4
	if fits {
		matters = cachePages / 16
	}
	if a.recentBytes, a.recentSeconds = a.recentBytes*fade, a.recentSeconds*fade; float64(page.Less(won, a.won)) <= matters {
		return false
	}
	a.save(-max(a.recentBytes, 0), -max(a.recentSeconds, 0))
	a.revocable = revocable{won: won}
	return true
}

// doubts count the misses that the model cannot be trusted for.
type doubts struct {
	doubtful, allMissed float64
	// doubting says that the latest were such.
	doubting bool
}

const unknownForMappings = "its saving is unknown, since the kernel's own policy has not been measured on its mapped files; use auto, which does that"

func (d *doubts) doubt(lap lap, doubting bool) {
	if d.allMissed, d.doubting = d.allMissed+lap.missed, doubting; doubting {
		d.doubtful += lap.missed
	}
}
