package pagecache

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
)

// maxCgroups ends a walk that a cgroup's removal has sent astray.
const maxCgroups = 1 << 16

// lruWalk goes through the folios that a cgroup and those below it have cached, coldest first,
// as bpf/lru.h describes. A list that changes under the walk may end it early.
type lruWalk struct {
	// visit takes a batch of folios, and afterBatch is called after each.
	descend, visit *ebpf.Program
	afterBatch     func() error
	slot           probesSlot
	// maxFolios bounds the walk along one list.
	maxFolios uint64
}

func (w lruWalk) run(cgroup string) error {
	dir, err := os.Open(cgroup)
	if err != nil {
		return err
	}
	defer dir.Close()
	nodes := numaNodes()
	at := probesLruWalk{Slot: uint32(w.slot), CgroupFd: uint32(dir.Fd())}
	for range maxCgroups {
		if _, err = RunWith(w.descend, &at); err != nil || at.Memcg == 0 {
			break
		}
		for _, at.Node = range nodes {
			if err := w.runOnNode(at); err != nil {
				return err
			}
		}
	}
	return err
}

func (w lruWalk) runOnNode(at probesLruWalk) error {
	for seen := uint64(0); ; {
		noList, err := RunWith(w.visit, &at)
		if err != nil || noList != 0 {
			return err
		}
		if err := w.afterBatch(); err != nil {
			return err
		}
		if seen += uint64(probesWalkLimitWALK_BATCH); at.Cursor == 0 || seen > w.maxFolios {
			at.Cursor, seen = 0, 0
			at.List++
		}
	}
}

func numaNodes() []uint32 {
	const prefix = "/sys/devices/system/node/node"
	dirs, _ := filepath.Glob(prefix + "[0-9]*") // the pattern is valid
	var nodes []uint32
	for _, dir := range dirs {
		if node, err := strconv.ParseUint(strings.TrimPrefix(dir, prefix), 10, 32); err == nil {
			nodes = append(nodes, uint32(node))
		}
	}
	if len(nodes) == 0 {
		return []uint32{0} // a kernel without NUMA
	}
	return nodes
}
