package kernel

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// reviewFile came with all that the controls need of the kernel.
const reviewFile = "memory.cachebpf.review"

// checkControls fails unless the kernel and the agent can do their part. A cap alone needs no agent.
func checkControls(req engine.Request, course Course) error {
	if len(req.Controls) == 0 {
		return nil
	}
	if _, err := os.Stat(filepath.Join(req.Cgroup, reviewFile)); err != nil {
		return errors.New("this kernel's cachebpf is too old for cache controls; boot a new one from `make kernel-deb`, " +
			`or set engine = "portable" in the config`)
	}
	if course.NeedsReviews() {
		return api.RequireControls(req.ID)
	}
	return nil
}

// NeedsReviews reports whether the agent has a part in the attachment's controls.
func (c Course) NeedsReviews() bool {
	parsed, err := c.Controls.Parse()
	return err == nil && parsed.NeedReviews()
}

// driverControls also reports whether the driver has a say in read-ahead.
func driverControls(req engine.Request, mode engine.Mode) (_ driver.Controls, steers bool, _ error) {
	parsed, err := req.Controls.Parse()
	if err != nil {
		return driver.Controls{}, false, err
	}
	all := engine.DriverControls(parsed)
	all.CapPages, all.CapShare = parsed.Cap.Bytes/uint64(os.Getpagesize()), parsed.Cap.Share
	steers, err = steerReadahead(&all, parsed.Readahead, mode, req.Policy.SteersReadahead())
	return all, steers, err
}

// openRuleMaps returns the maps that id's next policy takes over, if it has any.
func openRuleMaps(id string, course Course) (pins.Maps, error) {
	parsed, err := course.Controls.Parse()
	if err != nil || len(parsed.Rules) == 0 {
		return nil, err
	}
	dir, err := Store.Dir(id)
	if err != nil {
		return nil, err
	}
	return dir.OpenMaps(driver.RuleMaps)
}

// protectKept makes room for a switch, given what openRuleMaps has returned. It can fail only to help.
func protectKept(dir string, ruleMaps pins.Maps) {
	var keeping driver.Keeping
	if m := ruleMaps[driver.KeepingMap]; m != nil && m.Lookup(uint32(0), &keeping) == nil {
		if bytes := engine.RoomForSwitch(dir, keeping.Pages*uint64(os.Getpagesize())); bytes > 0 {
			_ = cgroup.ReclaimCache(dir, bytes)
		}
	}
}

// Review has the kernel show the cgroup's driver every folio. It runs on the caller's thread.
func Review(dir string, ages bool) error {
	if ages {
		return cgroup.Write(dir, reviewFile, 1)
	}
	return cgroup.Write(dir, reviewFile, 0)
}
