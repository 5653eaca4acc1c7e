package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cilium/ebpf/btf"
)

// learnBtrfs tells the probes how to find a file's subvolume. Until they know,
// they leave btrfs to the kernel, and count its pages as foreign.
func (p *Probes) learnBtrfs(types *btf.Cache) {
	inodeToRoot, rootToID, err := btrfsOffsets(types)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.btrfsErr = err; err == nil {
		p.controls.BtrfsInodeToRoot, p.controls.BtrfsRootToId = inodeToRoot, rootToID
		p.btrfsErr = p.publishControls()
	}
}

// checkBtrfs returns an error unless the probes can tell the subvolumes of btrfs apart.
func (p *Probes) checkBtrfs() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.btrfsErr != nil {
		return fmt.Errorf("the kernel's types do not describe btrfs (%w); boot one with CONFIG_DEBUG_INFO_BTF_MODULES", p.btrfsErr)
	}
	return nil
}

func btrfsOffsets(types *btf.Cache) (inodeToRoot int32, rootToID uint32, err error) {
	spec, err := types.Module("btrfs")
	if errors.Is(err, os.ErrNotExist) {
		spec, err = types.Kernel() // It may be built in.
	}
	if err != nil {
		return 0, 0, err
	}
	inode, inodeErr := offsetOf(spec, "btrfs_inode", "vfs_inode")
	root, rootErr := offsetOf(spec, "btrfs_inode", "root")
	// A key begins with the id.
	rootToID, err = offsetOf(spec, "btrfs_root", "root_key")
	return int32(root) - int32(inode), rootToID, cmp.Or(inodeErr, rootErr, err)
}

// offsetOf takes the first of several copies of a structure, which a module's types can have.
func offsetOf(spec *btf.Spec, structure, member string) (uint32, error) {
	named, _ := spec.AnyTypesByName(structure) // Its only error is that there is none.
	for _, candidate := range named {
		if found, ok := candidate.(*btf.Struct); ok {
			if at := slices.IndexFunc(found.Members, func(m btf.Member) bool { return m.Name == member }); at >= 0 {
				return found.Members[at].Offset.Bytes(), nil
			}
		}
	}
	return 0, fmt.Errorf("no struct %s with a member %s", structure, member)
}
