package kernel

import (
	"errors"
	"os"
	"slices"

	"github.com/cilium/ebpf/btf"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// kernelSteers reports whether the kernel has the callback that bounds read-ahead.
func kernelSteers() bool {
	var ops *btf.Struct
	types, err := kernelTypes.Kernel()
	return err == nil && types.TypeByName(driver.OpsMap, &ops) == nil &&
		slices.ContainsFunc(ops.Members, func(m btf.Member) bool { return m.Name == "readahead" })
}

// steerReadahead completes the driver's controls, and reports whether it needs the callback.
// auto steers unless it is given a size, or the kernel cannot.
func steerReadahead(all *driver.Controls, window controls.Window, mode engine.Mode, byPolicy bool) (bool, error) {
	asked := window.IsSet() || byPolicy
	switch {
	case !asked && mode != engine.Auto:
		return false, nil
	case !kernelSteers() && asked:
		return false, errors.New("this kernel's cachebpf is too old to steer read-ahead; boot a new one from `make kernel-deb`")
	case !kernelSteers():
		return false, nil
	}
	pageSize := uint64(os.Getpagesize())
	all.ReadaheadPages = uint32((window.Bytes + pageSize - 1) / pageSize)
	all.Steers = window.Auto || mode == engine.Auto && !window.IsSet()
	return true, nil
}
