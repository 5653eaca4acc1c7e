package pagecache

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
)

// maxCgroups ends a walk that a cgroup's removal has sent astray.
const maxCgroups = 1 << 16

// Adopt queues the folios that the cgroup and those below it have cached, coldest
// first, in batches. consume must empty the queue. A list that changes under the
// walk may end it early; maxFolios bounds it.
func (r *Route) Adopt(maxFolios uint64, consume func() error) error {
	dir, err := os.Open(r.cgroup)
	if err != nil {
		return fmt.Errorf("adopt the cache: %w", err)
	}
	defer dir.Close()
	nodes := numaNodes()
	walk := probesAdoption{Slot: uint32(r.slot), CgroupFd: uint32(dir.Fd())}
	for range maxCgroups {
		if _, err = r.probes.runAdoption(probesProgCachebpfDescend, &walk); err != nil || walk.Memcg == 0 {
			break
		}
		for _, walk.Node = range nodes {
			if err := r.probes.adoptNode(walk, maxFolios, consume); err != nil {
				return fmt.Errorf("adopt the cache of %s: %w", r.cgroup, err)
			}
		}
	}
	return err
}

func (p *Probes) runAdoption(program string, walk *probesAdoption) (uint32, error) {
	return p.objects.Programs[program].Run(&ebpf.RunOptions{Context: *walk, ContextOut: walk})
}

func (p *Probes) adoptNode(walk probesAdoption, maxFolios uint64, consume func() error) error {
	for seen := uint64(0); ; {
		noList, err := p.runAdoption(probesProgCachebpfAdopt, &walk)
		if err != nil || noList != 0 {
			return err
		}
		if err := consume(); err != nil {
			return err
		}
		if seen += uint64(probesAdoptionLimitADOPT_BATCH); walk.Cursor == 0 || seen > maxFolios {
			walk.Cursor, seen = 0, 0
			walk.List++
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
