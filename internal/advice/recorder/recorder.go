// Package recorder captures the page accesses of a cgroup, and changes nothing about it.
package recorder

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// MaxEvents bounds a recording, and the time and memory that advice on it takes.
	MaxEvents = 20_000_000
	// sampledBytes is the most that a cache has in a sample of the default size.
	sampledBytes = 128 << 20

	drainInterval = 100 * time.Millisecond
	flushInterval = time.Second
)

// Why a recording ended by itself
const (
	EndGone = "the container has stopped"
	EndFull = "the recording is full"
)

var kinds = [...]recording.Kind{
	pagecache.Inserted: recording.Insert, pagecache.Read: recording.Read, pagecache.Touched: recording.Unmap, pagecache.Written: recording.Write,
}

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
	tap      *pagecache.Tap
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
		sampledPages := uint64(sampledBytes / os.Getpagesize())
		sample = max(1, (engine.TablePages(cgroup.Limit(dir), 0)+sampledPages-1)/sampledPages)
	}
	r := &Recorder{Header: recording.Header{Sample: sample, PageBytes: uint64(os.Getpagesize()), Policy: policy}, cgroup: dir, cgroupID: id}
	r.tap, err = pagecache.OpenTap(id, sample)
	r.start = time.Now()
	return r, err
}

// Close detaches the probes.
func (r *Recorder) Close() error { return r.tap.Close() }

// Record writes to out until ctx ends, the cgroup goes or MaxEvents are written.
func (r *Recorder) Record(ctx context.Context, out io.Writer, report func(Progress)) (_ Progress, err error) {
	if r.out, err = recording.NewWriter(out, r.Header); err != nil {
		return r.progress, err
	}
	ticks := time.NewTicker(drainInterval)
	defer ticks.Stop()
	for flushed := (time.Time{}); ; {
		last := ctx.Err() != nil
		if err := r.tap.Drain(r.write); err != nil {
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

// write reports whether the recording has room for more.
func (r *Recorder) write(e pagecache.Event) bool {
	if e.Action == pagecache.FileEnded {
		r.out.Unlink(e.File)
		return true
	}
	if e.Foreign {
		r.out.Foreign(e.File)
	}
	r.out.Page(kinds[e.Action], r.out.Thread(e.Thread), e.File, e.Index)
	if r.progress.Events++; r.progress.Events >= MaxEvents {
		r.progress.End = EndFull
	}
	return r.progress.End == ""
}

func (r *Recorder) measure() (err error) {
	r.progress.Elapsed = time.Since(r.start)
	if r.progress.Lost, err = r.tap.Lost(); err != nil {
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
	if err = errors.Join(statErr, err, idErr); cgroup.IsGone(err) || err == nil && id != r.cgroupID {
		r.progress.End = EndGone
		return nil
	} else if err != nil {
		return err
	}
	g.Cached, g.Mapped = cgroup.PageCache(stat)
	r.out.Measure(g)
	return nil
}
