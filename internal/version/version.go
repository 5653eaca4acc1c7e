// Package version says which release of cachebpf is running.
package version

import "runtime/debug"

// version is set for releases, with
// -ldflags "-X github.com/cachebpf/cachebpf/internal/version.version=v1.2.3".
var version string

// String returns the release, or else what the Go tool knows of the build.
func String() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
