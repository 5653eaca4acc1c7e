package lab

import (
	"fmt"
	"sync"
	"time"

	"github.com/klauspost/cpuid/v2"
)

// emulatedClockArg tells an emulated guest the rate of its TSC, which is the
// host's. Left to measure it, Linux gets a clock up to 50 times too fast if
// a busy host takes the CPU away at the wrong moment.
var emulatedClockArg = sync.OnceValue(func() string {
	start, first := readTSC()
	time.Sleep(200 * time.Millisecond)
	end, last := readTSC()
	kHz := float64(last-first) / end.Sub(start).Seconds() / 1000
	return fmt.Sprintf(" tsc_early_khz=%.0f", kHz) // 0, without RDTSCP, leaves it to the guest
})

// readTSC returns a time and the counter's value at that time.
func readTSC() (time.Time, uint64) {
	for {
		now, ticks := time.Now(), cpuid.CPU.RTCounter()
		if time.Since(now) < 100*time.Microsecond { // not preempted in between
			return now, ticks
		}
	}
}
