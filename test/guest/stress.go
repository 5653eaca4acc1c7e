package guest

import (
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// StressTime is how long `make stress` was asked to run. It is 0 for the short
// form of those tests, which `make test` runs.
func StressTime() time.Duration {
	limit, _ := time.ParseDuration(os.Getenv(job.StressTimeVariable)) // The lab has written it.
	return limit
}

// Scaled chooses between the short form and that of `make stress`.
func Scaled[T any](short, long T) T {
	if StressTime() > 0 {
		return long
	}
	return short
}

// Budget tells whether a test is still within one part in so many of StressTime.
// The short form has no time to spare.
func Budget(parts time.Duration) (left func() bool) {
	end := time.Now().Add(StressTime() / parts)
	return func() bool { return time.Now().Before(end) }
}

// Random returns a generator that gives the same numbers for the same SEED.
func Random(tb testing.TB) *rand.Rand {
	seed, _ := strconv.ParseUint(os.Getenv(job.SeedVariable), 10, 64)
	var name uint64
	for _, c := range tb.Name() {
		name = name*31 + uint64(c)
	}
	return rand.New(rand.NewPCG(seed, name))
}
