// Package profile samples where the whole machine spends its CPU time. Under a clock
// that counts instructions, a millisecond is a million of those.
package profile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// period is no round number, so that it does not keep step with a timer.
	period = 247 * time.Microsecond
	// bufferBytes holds about half a minute of one CPU's samples. Later ones are lost, and the report says so.
	bufferBytes = 16 << 20
)

// A Profile has a buffer of samples for each CPU.
type Profile struct {
	events  []int
	buffers [][]byte
}

// Start needs root.
func Start() (*Profile, error) {
	attr := unix.PerfEventAttr{
		Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_CPU_CLOCK, Size: uint32(unsafe.Sizeof(unix.PerfEventAttr{})),
		Sample: uint64(period), Sample_type: unix.PERF_SAMPLE_IP | unix.PERF_SAMPLE_TID | unix.PERF_SAMPLE_CALLCHAIN,
		Bits: unix.PerfBitComm | unix.PerfBitExcludeIdle | unix.PerfBitExcludeCallchainKernel,
	}
	p := &Profile{}
	for cpu := range runtime.NumCPU() {
		event, err := unix.PerfEventOpen(&attr, -1, cpu, -1, unix.PERF_FLAG_FD_CLOEXEC)
		if err == nil {
			var buffer []byte
			buffer, err = unix.Mmap(event, 0, os.Getpagesize()+bufferBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			p.events, p.buffers = append(p.events, event), append(p.buffers, buffer)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("sample CPU %d: %w", cpu, err), p.close())
		}
	}
	return p, nil
}

func (p *Profile) close() (err error) {
	for i, event := range p.events {
		if err = errors.Join(err, unix.Close(event)); p.buffers[i] != nil {
			err = errors.Join(err, unix.Munmap(p.buffers[i]))
		}
	}
	return err
}

// A sample is one look at a CPU.
type sample struct {
	process string
	// at is the instruction, and stack the addresses in user space that led to it, innermost first.
	at    uint64
	stack []uint64
}

// Stop returns the report. It names the functions of the kernel, and of the Go program at the path.
func (p *Profile) Stop(program string) (string, error) {
	var samples []sample
	var cutShort bool
	for _, buffer := range p.buffers {
		head := (*unix.PerfEventMmapPage)(unsafe.Pointer(&buffer[0])).Data_head
		samples = append(samples, parse(buffer[os.Getpagesize():][:head])...)
		cutShort = cutShort || head > bufferBytes-uint64(os.Getpagesize())
	}
	names, err := readSymbols(program)
	if err := errors.Join(err, p.close()); err != nil {
		return "", err
	}
	text := report(samples, names)
	if cutShort {
		text += "The run went on after the samples' buffer was full.\n"
	}
	return text, nil
}

func parse(records []byte) (samples []sample) {
	word := binary.NativeEndian
	names := map[uint32]string{}
	for len(records) > 0 {
		kind, record := word.Uint32(records), records[8:word.Uint16(records[6:])]
		// A process that has ended by now is known only by such a record.
		if kind == unix.PERF_RECORD_COMM && word.Uint32(record) == word.Uint32(record[4:]) {
			names[word.Uint32(record)] = unix.ByteSliceToString(record[8:])
		}
		if records = records[8+len(record):]; kind != unix.PERF_RECORD_SAMPLE {
			continue
		}
		pid := word.Uint32(record[8:])
		if names[pid] == "" {
			names[pid] = processName(pid)
		}
		s := sample{process: names[pid], at: word.Uint64(record)}
		for stack := record[24:]; len(stack) > 0; stack = stack[8:] {
			if address := word.Uint64(stack); !inKernel(address) {
				s.stack = append(s.stack, address)
			}
		}
		samples = append(samples, s)
	}
	return samples
}

func inKernel(address uint64) bool { return int64(address) < 0 }
