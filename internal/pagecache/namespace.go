package pagecache

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// hostProcesses see the host's mounts: this one does, unless it is in a DaemonSet.
var hostProcesses = []string{"self", "1"}

// mountsOf returns none for a process that has ended.
func mountsOf(process string, filter mountinfo.FilterFunc) []*mountinfo.Info {
	table, err := os.Open(filepath.Join("/proc", process, "mountinfo"))
	if err != nil {
		return nil
	}
	defer table.Close()
	found, _ := mountinfo.GetMountsFromReader(table, filter)
	return found
}

// onDevice takes a device in the kernel's own encoding.
func onDevice(device uint32) mountinfo.FilterFunc {
	return func(mount *mountinfo.Info) (skip, stop bool) { return deviceOf(mount) != device, false }
}

func deviceOf(mount *mountinfo.Info) uint32 {
	const minorBits = 20
	return uint32(mount.Major<<minorBits | mount.Minor)
}

// openPrivately opens a directory on a device that a process has mounted. Any use of
// that mount, even a look-up, can make its unmount fail with EBUSY. So the directory
// is on a copy of it, which keeps only the file system alive.
func openPrivately(process string, device uint32) (dir *os.File, err error) {
	mounts := mountsOf(process, onDevice(device))
	if len(mounts) == 0 {
		return nil, os.ErrNotExist
	}
	// Nobody unmounts the host's root, which spares most hosts the copy.
	isRoot := func(mount *mountinfo.Info) bool { return mount.Mountpoint == "/" }
	if root := slices.IndexFunc(mounts, isRoot); root >= 0 && slices.Contains(hostProcesses, process) {
		if dir, err := openMount(filepath.Join("/proc", process, "root"), mounts[root]); err == nil {
			return dir, nil
		}
	}
	onSpareThread(func() { dir, err = openInCopy(process, device) })
	return dir, err
}

// onSpareThread calls do on a thread that ends with it.
func onSpareThread(do func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() != os.Getpid() {
			do()
			return
		}
		// The main thread never ends. While it waits here, the next goroutine cannot get it.
		defer runtime.UnlockOSThread()
		onSpareThread(do)
	}()
	<-done
}

// openInCopy moves the thread to a copy of the process's mount namespace, for good.
func openInCopy(process string, device uint32) (*os.File, error) {
	proc, err := unix.Open("/proc", unix.O_PATH|unix.O_CLOEXEC, 0) // There, /proc may be another.
	if err != nil {
		return nil, err
	}
	defer unix.Close(proc)
	if err := enterCopy(proc, process); err != nil {
		return nil, fmt.Errorf("copy a mount namespace: %w", err)
	}
	fd, err := unix.Openat(proc, "thread-self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	table := os.NewFile(uintptr(fd), "mountinfo")
	defer table.Close()
	mounts, err := mountinfo.GetMountsFromReader(table, onDevice(device))
	for _, mount := range mounts {
		if dir, err := openMount("/", mount); err == nil {
			return dir, nil
		}
	}
	return nil, errors.Join(os.ErrNotExist, err)
}

func enterCopy(proc int, process string) error {
	namespace, err := unix.Openat(proc, process+"/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(namespace)
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := unix.Setns(namespace, unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	// A copy that unmounts still propagate to would be found busy in its original's place.
	return unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
}

// openMount opens a mount's top directory, and nothing that has covered it.
func openMount(rootPath string, mount *mountinfo.Info) (*os.File, error) {
	root, err := unix.Open(rootPath, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(root)
	// A container decides what its paths lead to.
	fd, err := unix.Openat2(root, mount.Mountpoint, &unix.OpenHow{
		Flags:   unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC,
		Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return nil, err
	}
	dir := os.NewFile(uintptr(fd), mount.Mountpoint)
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_MNT_ID, &stat); err != nil || stat.Mnt_id != uint64(mount.ID) {
		return nil, errors.Join(os.ErrNotExist, dir.Close())
	}
	return dir, nil
}
