package cgroup

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

func reclaim(dir, request string) error { return Write(dir, "memory.reclaim", request) }

// CanReclaimCache reports whether the kernel can be told to reclaim without swapping.
func CanReclaimCache(dir string) bool { return reclaim(dir, "0 swappiness=0") == nil }

// ReclaimCache has the kernel evict so many bytes, and no anonymous memory. It may wait for a disk.
// Its error is EAGAIN if that falls short, and errors.ErrUnsupported where the kernel might swap instead.
func ReclaimCache(dir string, bytes uint64) error {
	err := reclaim(dir, fmt.Sprint(bytes, " swappiness=0"))
	if !errors.Is(err, unix.EINVAL) {
		return err
	}
	var host unix.Sysinfo_t
	if unix.Sysinfo(&host) != nil || host.Totalswap != 0 {
		return errors.ErrUnsupported
	}
	return reclaim(dir, fmt.Sprint(bytes))
}
