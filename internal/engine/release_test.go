package engine

import (
	"errors"
	"strings"
	"testing"
)

func TestCheckRelease(t *testing.T) {
	for _, c := range []struct{ release, arch, fix string }{
		{"5.15.0-91-generic", "amd64", "boot 6.1 "},
		{"6.0.19", "amd64", "boot 6.1 "},
		{"6.1.0-50-cloud-amd64", "amd64", ""},
		{"6.1.0-50-cloud-arm64", "arm64", "boot 6.4 "},
		{"6.4.0", "arm64", ""},
		{"6.12.117+deb13-cloud-arm64", "arm64", ""},
		{"7.0.0", "arm64", ""},
		{"custom", "amd64", ""},
	} {
		err := checkRelease(c.release, c.arch)
		if c.fix == "" && err != nil || c.fix != "" && (!errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), c.fix)) {
			t.Errorf("%s on %s: got %v, want %q", c.release, c.arch, err, c.fix)
		}
	}
}
