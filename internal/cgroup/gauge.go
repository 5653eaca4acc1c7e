package cgroup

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

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// noLimit is a limit, in pages, that stands for none and is safe to add to.
	noLimit = math.MaxUint64 >> 16
	// LimitsTTL is how long limits are trusted: most rounds need only the usage.
	LimitsTTL = 100 * time.Millisecond
	// fewOthersCache is the bytes that others may always cache under a limit without contesting it.
	fewOthersCache = 2 << 20
)

// Gauge reads how near a cgroup is to the limits on it and above it. Only one goroutine may use it at a time.
type Gauge struct {
	dir string
	// levels go from the cgroup up.
	levels   []level
	limitsAt time.Time
	// protected is read with the limits, if one is above the cgroup: it does not hold against its own.
	protected uint64
}

type level struct {
	// current is memory.current. Only that stays open, since each file that has been read holds a page of the kernel's.
	current int
	dir     string
	limit   uint64
	// othersCache is the page cache that other cgroups had under this limit, at othersAt.
	othersCache uint64
	othersAt    time.Time
}

// Reading is in pages. Limit and Room are those of the level with the least room.
type Reading struct {
	Limit, Room uint64
	Used        uint64
	// Ceiling is the lowest of the limits.
	Ceiling uint64
	// UsedByOthers is what other cgroups use of that limit.
	UsedByOthers uint64
	// Protected is what memory.min and memory.low keep from those others.
	Protected uint64
	// SharedRoom is that of the limits which were left out, since others have much cache under them too.
	SharedRoom uint64
}

// Contested reports whether a limit was left out.
func (r Reading) Contested() bool { return r.SharedRoom != noLimit }

// Limited reports whether a limit bounds Room.
func (r Reading) Limited() bool { return r.Limit != noLimit }

// Census is what the cgroup's reclaimable memory consists of, in pages.
type Census struct {
	Cached, Mapped, Dirty, Slab uint64
	// Shared is shared memory, which is not Cached, but may be Mapped.
	Shared uint64
	// Spare is what reclaim could take in place of cache: pages that were freed with MADV_FREE, and those that it can swap.
	Spare uint64
	// Refaults have come back after the kernel had evicted them.
	Refaults uint64
}

// OpenGauge returns one that has to be closed.
func OpenGauge(dir string) (*Gauge, error) {
	g := &Gauge{dir: dir}
	for ; dir != Root && Contains(Root, dir); dir = filepath.Dir(dir) {
		path := filepath.Join(dir, "memory.current")
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, errors.Join(&os.PathError{Op: "open", Path: path, Err: err}, g.Close())
		}
		g.levels = append(g.levels, level{dir: dir, current: fd})
	}
	if len(g.levels) == 0 {
		return nil, fmt.Errorf("%q is not a cgroup below %s", g.dir, Root)
	}
	return g, nil
}

// Close closes the files.
func (g *Gauge) Close() (err error) {
	for _, l := range g.levels {
		err = errors.Join(err, unix.Close(l.current))
	}
	return err
}

// Read is cheap enough for each round of eviction.
func (g *Gauge) Read() (Reading, error) {
	if time.Since(g.limitsAt) > LimitsTTL {
		for i, l := range g.levels {
			limit, err := readLimit(l.dir)
			if err != nil {
				return Reading{}, err
			}
			g.levels[i].limit = min(limit/page.Size, noLimit)
		}
		if slices.ContainsFunc(g.levels[1:], func(l level) bool { return l.limit != noLimit }) {
			g.protected = Protection(g.dir) / page.Size
		}
		g.limitsAt = time.Now()
	}

	r := Reading{Limit: noLimit, Room: noLimit, SharedRoom: noLimit, Ceiling: noLimit, Protected: g.protected}
	for i := range g.levels {
		l := &g.levels[i]
		if i > 0 && l.limit == noLimit {
			continue
		}
		used, err := readPages(l.current)
		if err != nil {
			return Reading{}, err
		}
		if r.Ceiling = min(r.Ceiling, l.limit); i == 0 {
			r.Used = used
		}
		if err := r.include(l.limit, used, func() (uint64, error) { return g.othersCache(l) }); err != nil {
			return Reading{}, err
		}
	}
	return r, nil
}

// include takes a limit into account, unless another leaves less room. Where others
// have much cache under a limit that is nearly reached, only the kernel can tell whose
// is colder. An agent that made room there would give its cgroup's whole cache away.
func (r *Reading) include(limit, used uint64, othersCache func() (uint64, error)) error {
	room, others := page.Less(limit, used), page.Less(used, r.Used)
	if limit == noLimit || room >= r.Room {
		return nil
	}
	if much := max(r.Used/16, page.Count(fewOthersCache)); others > much && room < limit/3 {
		if cached, err := othersCache(); err != nil || cached > much {
			r.SharedRoom = min(r.SharedRoom, room)
			return err
		}
	}
	r.Limit, r.Room, r.UsedByOthers = limit, room, others
	return nil
}

func (g *Gauge) othersCache(l *level) (uint64, error) {
	if time.Since(l.othersAt) > LimitsTTL {
		all, allErr := CachedBytes(l.dir)
		own, err := CachedBytes(g.dir)
		if err := errors.Join(allErr, err); err != nil {
			return 0, err
		}
		l.othersCache, l.othersAt = page.Less(all, own)/page.Size, time.Now()
	}
	return l.othersCache, nil
}

// Census costs far more than Read.
func (g *Gauge) Census() (Census, error) {
	stat, err := MemoryStat(g.dir)
	cached, _ := PageCache(stat)
	// Lazily freed pages are anonymous, but wait on the lists for files.
	lazy := page.Less(stat.Get("inactive_file")+stat.Get("active_file"), cached)
	return Census{
		Spare:    (lazy + min(stat.Get("inactive_anon")+stat.Get("active_anon"), g.swapRoom())) / page.Size,
		Cached:   cached / page.Size,
		Shared:   stat.Get("shmem") / page.Size,
		Refaults: stat.Get("workingset_refault_file"),
		Mapped:   stat.Get("file_mapped") / page.Size,
		Dirty:    stat.Get("file_dirty") / page.Size,
		Slab:     stat.Get("slab_reclaimable") / page.Size,
	}, err
}

// swapRoom is the bytes that the cgroup may still swap out.
func (g *Gauge) swapRoom() uint64 {
	var host unix.Sysinfo_t
	_ = unix.Sysinfo(&host) // It fails only for a bad address.
	room := host.Freeswap * uint64(host.Unit)
	for i := 0; i < len(g.levels) && room > 0; i++ {
		if limit, err := readNumber(g.levels[i].dir, "memory.swap.max"); err == nil {
			room = min(room, page.Less(limit, SwappedBytes(g.levels[i].dir)))
		}
	}
	return room
}

func readPages(fd int) (uint64, error) {
	var buffer [32]byte
	n, err := unix.Pread(fd, buffer[:], 0)
	if err != nil {
		return 0, fmt.Errorf("read the cgroup's memory: %w", err)
	}
	size, err := strconv.ParseUint(string(bytes.TrimSpace(buffer[:n])), 10, 64)
	return size / page.Size, err
}
