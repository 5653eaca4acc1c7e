//go:build vm

// Package policies runs each policy on real reads, with the engine that the kernel offers.
package policies

import (
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	limit    = 32 * guest.MiB
	readSize = 128 << 10
)

var must = guest.Must
