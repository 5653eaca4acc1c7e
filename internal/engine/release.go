package engine

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"
)

// CheckRelease returns an error if Linux is too old for the page cache probes.
// It goes by the number, since trying them out takes a second.
func CheckRelease() error {
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return err
	}
	return checkRelease(unix.ByteSliceToString(name.Release[:]), runtime.GOARCH)
}

func checkRelease(release, arch string) error {
	oldestMinor := 1
	if arch == "arm64" {
		oldestMinor = 4 // Before that, BPF cannot attach to a kernel function's entry there.
	}
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && major*100+minor < 600+oldestMinor {
		return fmt.Errorf("%w: Linux %s is too old on %s; boot 6.%d or later", ErrUnavailable, release, arch, oldestMinor)
	}
	return nil
}
