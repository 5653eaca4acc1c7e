package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestCopyOutput(t *testing.T) {
	for _, tc := range []struct{ port, out, err string }{
		{"a\nb\n" + job.ExitMarker + "0\n", "a\nb\n", "<nil>"},
		{"no newline" + job.ExitMarker + "0\n", "no newline", "<nil>"},
		{"a\n" + job.ExitMarker + "10\n", "a\n", "the job failed with status 10"},
		{"PASS\n", "PASS\n", errNoExit.Error()},
		{job.ExitMarker + "0", "", errNoExit.Error()},
	} {
		var out strings.Builder
		err := copyOutput(&out, iotest.OneByteReader(strings.NewReader(tc.port)))
		if out.String() != tc.out || fmt.Sprint(err) != tc.err {
			t.Errorf("%q: got %q, %v; want %q, %s", tc.port, &out, err, tc.out, tc.err)
		}
	}
}

func TestOnlyABootThatHangsIsGivenUp(t *testing.T) {
	for console, want := range map[string]bool{"[1.3] acpi": true, "[1.3] acpi\nlabinit: " + job.BootMarker + "\n": false} {
		path := filepath.Join(t.TempDir(), "console.log")
		if err := os.WriteFile(path, []byte(console), 0o600); err != nil {
			t.Fatal(err)
		}
		synctest.Test(t, func(t *testing.T) {
			var gaveUp atomic.Bool
			watchBoot(path, time.Minute, func() { gaveUp.Store(true) })
			if time.Sleep(time.Hour); gaveUp.Load() != want {
				t.Errorf("%q: want to give up: %v", console, want)
			}
		})
	}
}

func TestKernelFault(t *testing.T) {
	for line, fault := range map[string]bool{
		"WARNING: CPU: 1 PID: 7 at mm/vmscan.c:1 shrink_node+0x1/0x2":        true,
		"BUG: kernel NULL pointer dereference, address: 0000000000000000":    true,
		"BUG: Bad page state in process rg  pfn:01234":                       true,
		"kernel BUG at mm/filemap.c:1!":                                      true,
		"Oops: general protection fault, probably for non-canonical address": true,
		"watchdog: BUG: soft lockup - CPU#0 stuck for 22s!":                  true,
		"WARNING: possible circular locking dependency detected":             true,
		"rcu: INFO: rcu_sched self-detected stall on CPU":                    true,
		"Kernel panic - not syncing: Attempted to kill init!":                true,
		"Memory cgroup out of memory: Killed process 99 (rg)":                false,
		"hrtimer: interrupt took 12000000 ns":                                false,
		"DEBUG: a daemon's line":                                             false,
	} {
		got := string(kernelFault([]byte("[    1.0] before\r\n[    2.0] " + line + "\r\n[    3.0] after\r\n")))
		if (got != "") != fault || fault && !strings.Contains(got, line) {
			t.Errorf("%q: got report %q", line, got)
		}
	}
}

func TestOnlyAFirstStrayBreakpointIsTheEmulators(t *testing.T) {
	const breakpoint, warning = "[1.6] Oops: int3: 0000 [#1] SMP\n", "[1.5] WARNING: CPU: 0 PID: 1\n"
	stuckAt := func(code string) string {
		return "[32.6] watchdog: BUG: soft lockup - CPU#0 stuck for 26s!\n[32.7] Code: 00 " + code + " f7\n[32.8] Code: 05 <48> 3d\n"
	}
	noOp, pause := stuckAt("<0f> 1f 44 00 00"), stuckAt("<f3> 90")
	for console, want := range map[string]bool{
		noOp + noOp:                              true,
		noOp:                                     false,
		noOp + pause:                             false,
		pause + pause:                            false,
		warning + noOp + noOp:                    false,
		"[0.1] booting\n" + breakpoint + warning: true,
		"[1.6] int3: 0000 [#1] SMP\n[1.7] Kernel panic\n": true,
		warning + breakpoint:                              false,
		"[1.6] Oops: 0000 [#1] SMP\n":                     false,
	} {
		if got := emulatorFault([]byte(console)); got != want {
			t.Errorf("%q: got %t", console, got)
		}
	}
}
