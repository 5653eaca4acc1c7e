// Package recorder captures the page accesses of a cgroup, and changes nothing about it.
package recorder

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	// MaxEvents bounds a recording, and the time and memory that advice on it takes.
	MaxEvents = 20_000_000
	// sampledPages is the most that a cache has in a sample of the default size.
	sampledPages = 32768

	// The probes wake nobody. Their buffer holds 400,000 events.
	drainInterval = 100 * time.Millisecond
	flushInterval = time.Second
)

// Why a recording ended by itself
const (
	EndGone = "the container has stopped"
	EndFull = "the recording is full"
)

// Progress is how far a recording has got.
type Progress struct {
	Elapsed      time.Duration
	Events, Lost uint64
	// End is empty unless the recording has ended by itself.
	End string
}

// Recorder has its probes attached until Close.
type Recorder struct {
	recording.Header
	cgroup   string
	cgroupID uint64
	probes   *probes
	out      *recording.Writer
	start    time.Time
	progress Progress
}

// Start begins to watch a cgroup. A sample of 0 is chosen from the cgroup's limit.
func Start(dir, policy string, sample uint64) (*Recorder, error) {
	id, err := cgroup.ID(dir)
	if err != nil {
		return nil, err
	}
	if sample == 0 {
		sample = max(1, (engine.TablePages(cgroup.Limit(dir), 0)+sampledPages-1)/sampledPages)
	}
	r := &Recorder{Header: recording.Header{Sample: sample, PageBytes: uint64(os.Getpagesize()), Policy: policy}, cgroup: dir, cgroupID: id}
	r.probes, err = attachProbes(id, sample)
	r.start = time.Now()
	return r, err
}

// Close detaches the probes.
func (r *Recorder) Close() error { return r.probes.close() }

// Record writes to out until ctx ends, the cgroup goes or MaxEvents are written.
func (r *Recorder) Record(ctx context.Context, out io.Writer, report func(Progress)) (_ Progress, err error) {
	if r.out, err = recording.NewWriter(out, r.Header); err != nil {
		return r.progress, err
	}
	ticks := time.NewTicker(drainInterval)
	defer ticks.Stop()
	for flushed := (time.Time{}); ; {
		last := ctx.Err() != nil
		if err := r.drain(); err != nil {
			return r.progress, err
		}
		if last || r.progress.End != "" || time.Since(flushed) >= flushInterval {
			if err := errors.Join(r.measure(), r.out.Flush()); err != nil {
				return r.progress, err
			}
			flushed = time.Now()
			report(r.progress)
		}
		if last || r.progress.End != "" {
			return r.progress, r.out.Close()
		}
		select {
		case <-ticks.C:
		case <-ctx.Done():
		}
	}
}

// drain takes the events that are there now.
func (r *Recorder) drain() error {
	var record ringbuf.Record
	r.probes.events.SetDeadline(time.Now())
	for waiting := r.probes.events.AvailableBytes(); waiting > 0 && r.progress.End == ""; {
		if err := r.probes.events.ReadInto(&record); errors.Is(err, os.ErrDeadlineExceeded) {
			continue // It ends the pass before, which may have stopped early.
		} else if err != nil {
			return err
		}
		waiting -= unix.BPF_RINGBUF_HDR_SZ + len(record.RawSample)
		r.write((*event)(unsafe.Pointer(&record.RawSample[0])))
	}
	return nil
}

func (r *Recorder) write(e *event) {
	if e.kind == recording.Unlink {
		r.out.Unlink(e.file)
		return
	}
	name, _, _ := bytes.Cut(e.thread[:], []byte{0})
	thread, file, highest := r.out.Thread(name), hash(e.file), highestHash(r.Sample)
	for page := range uint32(1) << e.order {
		if hash(file+uint64(e.index+page)) <= highest {
			r.out.Page(e.kind, thread, e.file, e.index+page)
			r.progress.Events++
		}
	}
	if r.progress.Events >= MaxEvents {
		r.progress.End = EndFull
	}
}

func (r *Recorder) measure() (err error) {
	r.progress.Elapsed = time.Since(r.start)
	if r.progress.Lost, err = r.probes.lost(); err != nil {
		return err
	}
	g := recording.Gauge{Elapsed: r.progress.Elapsed, Lost: r.progress.Lost}
	if limit := cgroup.Limit(r.cgroup); limit != cgroup.Unlimited {
		g.Limit = limit
	}
	stat, statErr := cgroup.MemoryStat(r.cgroup)
	g.Used, err = cgroup.UsedBytes(r.cgroup)
	// A container that restarts gets a new cgroup of the same name.
	id, idErr := cgroup.ID(r.cgroup)
	if err = errors.Join(statErr, err, idErr); errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) || err == nil && id != r.cgroupID {
		r.progress.End = EndGone
		return nil
	} else if err != nil {
		return err
	}
	// Shared memory counts as file in both, and may not be mapped.
	g.Cached, g.Mapped = stat["file"]-min(stat["shmem"], stat["file"]), stat["file_mapped"]-min(stat["shmem"], stat["file_mapped"])
	r.out.Measure(g)
	return nil
}
