package tracer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
)

// adoptBatch is ADOPT_BATCH: the folios that one run of cachebpf_adopt looks at.
const adoptBatch = 2048

// adoption is struct adoption.
type adoption struct {
	Cursor               uint64
	Slot                 Slot
	CgroupFD, Node, List uint32
}

// Check gives each of the slot's victims a verdict, and names the file of those
// that the agent may drop.
func (t *Tracer) Check(slot Slot) error {
	result, err := t.objects.Programs["cachebpf_check"].Run(&ebpf.RunOptions{Context: slot})
	if err == nil && result != 0 {
		err = errors.New("the slot has no channel")
	}
	if err != nil {
		return fmt.Errorf("check victims: %w", err)
	}
	return nil
}

// Adopt queues the folios that a cgroup and those below it have cached, coldest
// first, in batches. consume must empty the queue. A list that changes under the
// walk may end it early; maxFolios bounds it.
func (t *Tracer) Adopt(slot Slot, cgroup string, maxFolios uint64, consume func() error) error {
	nodes := numaNodes()
	return filepath.WalkDir(cgroup, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return nil //nolint:nilerr // a cgroup that was just removed has nothing to adopt
		}
		dir, err := os.Open(path)
		if err != nil {
			return fs.SkipDir
		}
		defer dir.Close()
		for _, node := range nodes {
			walk := adoption{Slot: slot, CgroupFD: uint32(dir.Fd()), Node: node}
			if err := t.adoptNode(walk, maxFolios, consume); err != nil {
				return fmt.Errorf("adopt the cache of %s: %w", path, err)
			}
		}
		return nil
	})
}

func (t *Tracer) adoptNode(walk adoption, maxFolios uint64, consume func() error) error {
	for seen := uint64(0); ; {
		noList, err := t.objects.Programs["cachebpf_adopt"].Run(&ebpf.RunOptions{Context: walk, ContextOut: &walk})
		if err != nil || noList != 0 {
			return err
		}
		if err := consume(); err != nil {
			return err
		}
		if seen += adoptBatch; walk.Cursor == 0 || seen > maxFolios {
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
