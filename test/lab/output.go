package lab

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

var errNoExit = errors.New("the guest stopped before its job ended")

// copyOutput copies a job's output up to its exit status, which it returns as an error.
func copyOutput(out io.Writer, port io.Reader) error {
	lines := bufio.NewReader(port)
	for {
		line, readErr := lines.ReadString('\n')
		text, status, exited := strings.Cut(line, job.ExitMarker)
		if _, err := io.WriteString(out, text); err != nil {
			return err
		}
		switch {
		case readErr != nil:
			return errNoExit
		case status == "0\n":
			return nil
		case exited:
			return fmt.Errorf("the job failed with status %s", strings.TrimSpace(status))
		}
	}
}

// errEmulator is a race in QEMU: while the kernel patches its own code, another
// vCPU can run a stale translation of the breakpoint that was there for a moment.
// The kernel then dies, or spins for good.
var errEmulator = errors.New("QEMU ran stale code")

// watchBoot calls giveUp unless the console shows in time that the kernel has booted.
func watchBoot(consolePath string, patience time.Duration, giveUp func()) *time.Timer {
	return time.AfterFunc(patience, func() {
		if console, _ := os.ReadFile(consolePath); !bytes.Contains(console, []byte(job.BootMarker)) {
			giveUp()
		}
	})
}

var strayBreakpoint = regexp.MustCompile(`\bint3: 0000 \[#1\]`)

// lockup has the code around a CPU that is stuck, and patchSite the no-ops and jumps that the kernel switches between.
var (
	lockup    = regexp.MustCompile(`(?s)BUG: soft lockup.*?Code: ([^\n]*)`)
	patchSite = regexp.MustCompile(`<0f> 1f 44 00 00|<66> 90|<e9>|<eb>`)
)

// emulatorFault reports whether the first fault in a console's log is a stray breakpoint, or CPUs that never get past one patched instruction.
func emulatorFault(console []byte) bool {
	isFirst := func(at []int) bool {
		return at != nil && !faultLine.Match(console[:bytes.LastIndexByte(console[:at[0]], '\n')+1])
	}
	stuck := lockup.FindAllSubmatch(console, 2)
	return isFirst(strayBreakpoint.FindIndex(console)) ||
		len(stuck) == 2 && bytes.Equal(stuck[0][1], stuck[1][1]) && patchSite.Match(stuck[0][1]) && isFirst(lockup.FindIndex(console))
}

// watchEmulator calls giveUp once the console shows an emulatorFault, since a guest that spins would run out its time.
func watchEmulator(ctx context.Context, consolePath string, giveUp func()) {
	for tick := time.Tick(10 * time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			if console, _ := os.ReadFile(consolePath); emulatorFault(console) {
				giveUp()
			}
		}
	}
}

var faultLine = regexp.MustCompile(`(?m)^.*(` + strings.Join([]string{
	`WARNING: (CPU:|possible|suspicious|inconsistent|bad unlock)`, `\bBUG: `, `kernel BUG at`, `\bOops\b`,
	`general protection fault`, `UBSAN: `, `rcu: INFO: `, `blocked for more than`, `Kernel panic`,
}, "|") + `)`)

// kernelFault returns the first report of a fault in a console's log, or nil.
func kernelFault(console []byte) []byte {
	const before, after = 3, 100
	at := faultLine.FindIndex(console)
	if at == nil {
		return nil
	}
	lines, first := bytes.Split(console, []byte("\n")), bytes.Count(console[:at[0]], []byte("\n"))
	return bytes.Join(lines[max(0, first-before):min(len(lines), first+after)], []byte("\n"))
}
