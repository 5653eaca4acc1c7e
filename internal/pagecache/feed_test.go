//go:build privileged

package pagecache

import (
	"encoding/binary"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// newRing returns a ring, and a function that writes a number to it with bpf_ringbuf_output's flags.
func newRing(t *testing.T) (*ebpf.Map, func(number, flags uint64)) {
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: 1 << 20})
	must(t, err)
	t.Cleanup(func() { ring.Close() })
	writer, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.Syscall, Flags: unix.BPF_F_SLEEPABLE, License: "GPL", Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.DWord), asm.StoreMem(asm.RFP, -8, asm.R2, asm.DWord),
		asm.LoadMem(asm.R4, asm.R1, 8, asm.DWord),
		asm.LoadMapPtr(asm.R1, ring.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -8), asm.Mov.Imm(asm.R3, 8),
		asm.FnRingbufOutput.Call(), asm.Return(),
	}})
	must(t, err)
	t.Cleanup(func() { writer.Close() })
	return ring, func(number, flags uint64) {
		if failed, err := RunWith(writer, &[2]uint64{number, flags}); err != nil || failed != 0 {
			t.Fatal(failed, err)
		}
	}
}

func TestAFeedLosesNoWakeUp(t *testing.T) {
	ring, write := newRing(t)
	const burst = 3
	taken := make(chan uint64, burst)
	f, err := StartFeed(ring, func(record []byte) { taken <- binary.NativeEndian.Uint64(record) })
	must(t, err)
	defer f.Close()
	for first := uint64(0); first < 5000; first += burst {
		for i := range uint64(burst) {
			write(first+i, 0)
		}
		for i := range uint64(burst) {
			select {
			case got := <-taken:
				if got != first+i {
					t.Fatalf("got %d, want %d", got, first+i)
				}
			case <-time.After(time.Minute):
				t.Fatalf("%d never came", first+i)
			}
		}
	}
}

func TestAFlushTakesQuietRecordsUntilTheClose(t *testing.T) {
	ring, write := newRing(t)
	var taken atomic.Int64
	f, err := StartFeed(ring, func([]byte) { taken.Add(1) })
	must(t, err)
	for i := range int64(100) {
		write(0, unix.BPF_RB_NO_WAKEUP)
		if f.Flush(); taken.Load() != i+1 {
			t.Fatalf("%d of %d were taken", taken.Load(), i+1)
		}
	}
	must(t, f.Close())
	write(0, 0)
	if f.Flush(); taken.Load() != 100 {
		t.Error("a record was taken after the close")
	}
}
