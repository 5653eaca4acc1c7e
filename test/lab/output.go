package lab

import (
	"bufio"
	"bytes"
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
// The kernel then dies or, as it boots, spins for good.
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

// emulatorFault reports whether a stray breakpoint is the first fault in a console's log.
func emulatorFault(console []byte) bool {
	at := strayBreakpoint.FindIndex(console)
	return at != nil && !faultLine.Match(console[:bytes.LastIndexByte(console[:at[0]], '\n')+1])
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
