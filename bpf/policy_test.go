package bpf_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

func TestAnOutdatedFileIsRefusedWithTheFix(t *testing.T) {
	for name, cause := range map[string]string{
		"clock-abi1":      "built by an earlier release",
		"fifo-unreleased": "built between two releases",
	} {
		_, err := policies.ReadFile("testdata/" + name + bpf.Extension)
		if !errors.Is(err, bpf.ErrABI) || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "`cachebpf build`") {
			t.Errorf("%s: got %v, want %q and the fix", name, err, cause)
		}
	}
}
