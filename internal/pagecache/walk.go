package pagecache

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// maxCgroups ends a walk that a cgroup's removal has sent astray.
const maxCgroups = 1 << 16

// Walk goes through the folios that a cgroup and those below it have cached, coldest first,
// as bpf/lru.h describes. A list that changes under the walk may end early.
type Walk struct {
	// visit takes a batch of folios.
	descend, visit *ebpf.Program
	cgroup         string
	// maxFolios bounds the walk along one list, on which it has seen so many.
	maxFolios, seen uint64
	at              probesLruWalk
	// cgroups counts those that it has come to.
	cgroups int
}

func newWalk(descend, visit *ebpf.Program, cgroup string, slot probesSlot, maxFolios uint64) *Walk {
	// The newest folios wait in a batch of each CPU's, and are on no list. Linux empties those before it moves pages, even none.
	_, _, _ = unix.Syscall6(unix.SYS_MOVE_PAGES, 0, 0, 0, uintptr(unsafe.Pointer(new(int32))), 0, 0) // Without NUMA the walk misses them.
	return &Walk{descend: descend, visit: visit, cgroup: cgroup, maxFolios: maxFolios, at: probesLruWalk{Slot: uint32(slot)}}
}

// Step goes on until it has seen about so many folios, and calls afterBatch for each few.
func (w *Walk) Step(folios uint64, afterBatch func() error) (done bool, err error) {
	for seen := uint64(0); seen < folios; {
		if w.cgroups == 0 || w.at.Node > lastNode() {
			if done, err := w.nextCgroup(); done || err != nil {
				return done, err
			}
		}
		noList, err := RunWith(w.visit, &w.at)
		if err != nil {
			return false, err
		} else if noList != 0 {
			w.at.Node, w.at.List, w.at.Cursor, w.seen = w.at.Node+1, 0, 0, 0
			continue
		}
		if w.seen += uint64(probesWalkLimitWALK_BATCH); w.at.Cursor == 0 || w.seen > w.maxFolios {
			w.at.List, w.at.Cursor, w.seen = w.at.List+1, 0, 0
			seen++ // Most lists are empty.
		} else {
			seen += uint64(probesWalkLimitWALK_BATCH)
		}
		if err := afterBatch(); err != nil {
			return false, err
		}
	}
	return false, nil
}

func (w *Walk) nextCgroup() (done bool, err error) {
	dir, err := os.Open(w.cgroup)
	if err != nil {
		return false, err
	}
	defer dir.Close()
	w.at.CgroupFd = uint32(dir.Fd())
	if _, err := RunWith(w.descend, &w.at); err != nil {
		return false, err
	}
	w.at.Node, w.cgroups = 0, w.cgroups+1
	return w.at.Memcg == 0 || w.cgroups > maxCgroups, nil
}

// lastNode is 0 on a kernel without NUMA.
var lastNode = sync.OnceValue(func() uint32 {
	online, _ := os.ReadFile("/sys/devices/system/node/online") // as "0-3,8"
	last, _ := strconv.ParseUint(string(bytes.TrimSpace(online[bytes.LastIndexAny(online, "-,")+1:])), 10, 32)
	return uint32(last)
})
