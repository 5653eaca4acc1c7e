package agent

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/advice/pilot"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	// noLimit is a limit, in pages, that stands for none and is safe to add to.
	noLimit = math.MaxUint64 >> 16
	// limitsTTL is how long limits are trusted: most rounds need only the usage.
	limitsTTL = 100 * time.Millisecond
	// fewOthersCache is the bytes that others may always cache under a limit without contesting it.
	fewOthersCache = 2 << 20
)

// gauge reads how near a cgroup is to the limits on it and above it.
type gauge struct {
	dir string
	// levels go from the cgroup up.
	levels   []level
	limitsAt time.Time
	// protected is read with the limits, if one is above the cgroup: it does not hold against its own.
	protected uint64
	// other is the cgroup's memory that was not page cache at otherAt, and hostRoom what the host had to spare.
	other, hostRoom uint64
	otherAt         time.Time
}

type level struct {
	max, high, current int
	dir                string
	limit              uint64
	// othersCache is the page cache that other cgroups had under this limit, at othersAt.
	othersCache uint64
	othersAt    time.Time
}

// reading is in pages. limit and room are those of the level with the least room.
type reading struct {
	limit, room uint64
	used        uint64
	// ceiling is the lowest of the limits.
	ceiling uint64
	// usedByOthers is what other cgroups use of that limit.
	usedByOthers uint64
	// protected is what memory.min and memory.low keep from those others.
	protected uint64
	// contested says that a limit was left out, since others have much cache under it too.
	contested bool
}

func (r reading) limited() bool { return r.limit != noLimit }

// census is what the cgroup's reclaimable memory consists of, in pages.
type census struct{ cached, mapped, dirty, slab uint64 }

func openGauge(dir string) (*gauge, error) {
	g := &gauge{dir: dir}
	for ; dir != cgroup.Root && cgroup.Contains(cgroup.Root, dir); dir = filepath.Dir(dir) {
		var failed error
		open := func(name string) int {
			fd, err := unix.Open(filepath.Join(dir, name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
			if err != nil {
				failed = &os.PathError{Op: "open", Path: filepath.Join(dir, name), Err: err}
			}
			return fd
		}
		g.levels = append(g.levels, level{dir: dir, max: open("memory.max"), high: open("memory.high"), current: open("memory.current")})
		if failed != nil {
			return nil, errors.Join(failed, g.close())
		}
	}
	if len(g.levels) == 0 {
		return nil, fmt.Errorf("%q is not a cgroup below %s", g.dir, cgroup.Root)
	}
	return g, nil
}

func (g *gauge) close() error {
	var err error
	for _, l := range g.levels {
		for _, fd := range []int{l.max, l.high, l.current} {
			if fd >= 0 {
				err = errors.Join(err, unix.Close(fd))
			}
		}
	}
	return err
}

func (g *gauge) read() (reading, error) {
	if time.Since(g.limitsAt) > limitsTTL {
		for i := range g.levels {
			hard, hardErr := readPages(g.levels[i].max)
			soft, softErr := readPages(g.levels[i].high)
			if err := errors.Join(hardErr, softErr); err != nil {
				return reading{}, err
			}
			g.levels[i].limit = min(hard, soft)
		}
		if slices.ContainsFunc(g.levels[1:], func(l level) bool { return l.limit != noLimit }) {
			g.protected = cgroup.Protection(g.dir) / pageSize
		}
		g.limitsAt = time.Now()
	}

	r := reading{limit: noLimit, room: noLimit, ceiling: noLimit, protected: g.protected}
	for i := range g.levels {
		l := &g.levels[i]
		if i > 0 && l.limit == noLimit {
			continue
		}
		used, err := readPages(l.current)
		if err != nil {
			return reading{}, err
		}
		if r.ceiling = min(r.ceiling, l.limit); i == 0 {
			r.used = used
		}
		if err := r.include(l.limit, used, func() (uint64, error) { return g.othersCache(l) }); err != nil {
			return reading{}, err
		}
	}
	return r, nil
}

// include takes a limit into account, unless another leaves less room. Where others
// have much cache under a limit that is nearly reached, only the kernel can tell whose
// is colder. An agent that made room there would give its cgroup's whole cache away.
func (r *reading) include(limit, used uint64, othersCache func() (uint64, error)) error {
	room, others := less(limit, used), less(used, r.used)
	if limit == noLimit || room >= r.room {
		return nil
	}
	if much := max(r.used/16, pages(fewOthersCache)); others > much && room < limit/3 {
		if cached, err := othersCache(); err != nil || cached > much {
			r.contested = true
			return err
		}
	}
	r.limit, r.room, r.usedByOthers = limit, room, others
	return nil
}

func (g *gauge) othersCache(l *level) (uint64, error) {
	if time.Since(l.othersAt) > limitsTTL {
		all, allErr := cgroup.CachedBytes(l.dir)
		own, err := cgroup.CachedBytes(g.dir)
		if err := errors.Join(allErr, err); err != nil {
			return 0, err
		}
		l.othersCache, l.othersAt = less(all, own)/pageSize, time.Now()
	}
	return l.othersCache, nil
}

func (g *gauge) census() (census, error) {
	stat, err := cgroup.MemoryStat(g.dir)
	cached, _ := cgroup.PageCache(stat)
	return census{
		cached: cached / pageSize,
		mapped: stat["file_mapped"] / pageSize,
		dirty:  stat["file_dirty"] / pageSize,
		slab:   stat["slab_reclaimable"] / pageSize,
	}, err
}

// memory describes the cgroup to a pilot. Its cache is counted anew only now and then, since that costs far more than a lap.
func (g *gauge) memory() (pilot.Memory, error) {
	r, err := g.read()
	if err != nil {
		return pilot.Memory{}, err
	}
	if time.Since(g.otherAt) > limitsTTL {
		cached, err := cgroup.CachedBytes(g.dir)
		if err != nil {
			return pilot.Memory{}, err
		}
		g.other, g.hostRoom, g.otherAt = less(r.used, cached/pageSize), engine.HostRoom()/pageSize, time.Now()
	}
	memory := pilot.Memory{Cached: less(r.used, g.other), Other: g.other, HostRoom: g.hostRoom, Limited: r.limited()}
	if !r.contested {
		memory.Room = min(r.room, less(engine.HostBytes()/pageSize, r.used))
	}
	return memory, nil
}

func readPages(fd int) (uint64, error) {
	var buffer [32]byte
	n, err := unix.Pread(fd, buffer[:], 0)
	if err != nil {
		return 0, fmt.Errorf("read the cgroup's memory: %w", err)
	}
	text := string(bytes.TrimSpace(buffer[:n]))
	if text == "max" {
		return noLimit, nil
	}
	size, err := strconv.ParseUint(text, 10, 64)
	return min(size/pageSize, noLimit), err
}
