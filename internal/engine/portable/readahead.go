package portable

import (
	"cmp"
	"errors"
	"io/fs"
	"time"

	"github.com/prometheus/procfs"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// wasteWatch is the least time between two looks at wasteful files.
	wasteWatch = 100 * time.Millisecond
	// The wait after read-ahead had to be given back doubles each time.
	leastCurbRest, mostCurbRest = 30 * time.Second, time.Hour
)

// curbing turns off read-ahead that goes unused. The little of it that was used has saved waits, so each step is a trial.
type curbing struct {
	nextLook time.Time
	rest     time.Duration
	// onTrial is empty between trials.
	onTrial []pagecache.Reader
	trial   trial
	// refusal is why the last trial could not go on. The policy can do without.
	refusal error
}

func (c *curbing) backOff(now time.Time) {
	c.rest = min(max(2*c.rest, leastCurbRest), mostCurbRest)
	c.nextLook = now.Add(c.rest)
}

// endTrial returns the readers that were on it.
func (c *curbing) endTrial() (readers []pagecache.Reader) {
	readers, c.onTrial = c.onTrial, nil
	return readers
}

// curbReadAhead returns how soon to look again.
func (a *attachment) curbReadAhead(now time.Time) (again time.Duration, err error) {
	c, sample := &a.curbing, a.sample.Load()
	var step func() error
	if streamer, found := a.channel.TakeStreamer(); found {
		readers := append(c.endTrial(), streamer)
		step = func() error { return a.channel.Uncurb(readers...) }
		c.backOff(now)
	} else if sample != nil && a.spec.SteersReadahead() && now.After(c.nextLook) && (len(c.onTrial) > 0 || a.attention() != engine.Measuring) {
		if c.nextLook = now.Add(wasteWatch); len(c.onTrial) > 0 {
			step = a.continueTrial
		} else if files := sample.Wasteful(); len(files) > 0 {
			step = func() error { return a.beginTrial(files) }
		}
	}
	if step != nil && a.atDisk(func() { c.refusal = step() }) {
		return 0, engine.ErrNotAttached
	} else if len(c.onTrial) > 0 {
		return trialWindow / 2, nil
	}
	return engine.CheckupInterval, nil
}

func (a *attachment) beginTrial(files []pagecache.FileID) error {
	readers, err := a.route.ReadersOf(files)
	if len(readers) == 0 {
		return err
	}
	start, err := readPace(a.spec.Cgroup, readers[0])
	if err == nil {
		a.curbing.onTrial, a.curbing.trial = readers, trial{start: start}
	}
	return err
}

func (a *attachment) continueTrial() error {
	c := &a.curbing
	now, err := readPace(a.spec.Cgroup, c.onTrial[0])
	outcome := trialAbandoned
	if err == nil {
		outcome = c.trial.hear(now)
	}
	switch outcome {
	case trialGoesOn:
		return nil
	case trialBegins:
		if err = a.channel.Curb(c.onTrial); err == nil {
			return nil
		}
	case trialWon:
		c.endTrial()
		return nil
	case trialLost:
		c.backOff(now.at)
	case trialAbandoned:
	}
	return errors.Join(err, a.channel.Uncurb(c.endTrial()...))
}

// readPace takes a reader that has ended for one that reads nothing.
func readPace(dir string, reader pagecache.Reader) (pace, error) {
	used, usedErr := cgroup.CPUTime(dir)
	waited, waitedErr := cgroup.ReadPressure(dir, "io")
	process, err := procfs.NewProc(int(reader.Pid))
	var io procfs.ProcIO
	if err == nil {
		io, err = process.IO()
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return pace{time.Now(), used + waited.Some, int64(io.RChar), int64(io.SyscR)}, cmp.Or(usedErr, waitedErr, err)
}
