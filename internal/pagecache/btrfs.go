package pagecache

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cilium/ebpf/btf"
)

// learnBtrfs tells the probes how to find a file's subvolume, if btrfs is
// loaded. Until they know, they leave its files to the kernel and count them as
// foreign, which is how a kernel without types for its modules shows.
func (p *Probes) learnBtrfs(types *btf.Cache) {
	if _, err := os.Stat("/sys/fs/btrfs"); err != nil {
		return
	}
	spec, err := types.Module("btrfs")
	if errors.Is(err, os.ErrNotExist) {
		spec, err = types.Kernel() // It may be built in.
	}
	if err != nil {
		return
	}
	inode, inodeErr := offsetOf(spec, "btrfs_inode", "vfs_inode")
	root, rootErr := offsetOf(spec, "btrfs_inode", "root")
	// A key begins with the id.
	id, idErr := offsetOf(spec, "btrfs_root", "root_key")
	if errors.Join(inodeErr, rootErr, idErr) != nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.controls.BtrfsInodeToRoot, p.controls.BtrfsRootToId = int32(root)-int32(inode), id
	_ = p.publishControls() // It fails only if the probes were closed meanwhile.
}

func offsetOf(spec *btf.Spec, structure, member string) (uint32, error) {
	var found *btf.Struct
	if err := spec.TypeByName(structure, &found); err != nil {
		return 0, err
	}
	at := slices.IndexFunc(found.Members, func(m btf.Member) bool { return m.Name == member })
	if at < 0 {
		return 0, fmt.Errorf("struct %s has no %s", structure, member)
	}
	return found.Members[at].Offset.Bytes(), nil
}
