//go:build !race

package main

import (
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/policies"
)

// endless starts with its head, and then gives the digit 1 for ever.
func endless(head string) io.Reader { return io.MultiReader(strings.NewReader(head), ones{}) }

type ones struct{}

func (ones) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = '1'
	}
	return len(p), nil
}

func second[T any](_ T, err error) error { return err }

func TestOversizedInputIsRefusedInLittleMemory(t *testing.T) {
	const memoryCap = 64 << 20
	log, _ := test.NewNullLogger()
	for name, c := range map[string]struct {
		read func() error
		want string
	}{
		"hook state":      {func() error { return hook.Hook{Log: log}.CreateRuntime(endless(`{"id": "`)) }, "4MiB"},
		"agent request":   {func() error { return second(api.ReadRequest[record.Record](endless(`{"id": "`))) }, "1048576 bytes"},
		"config":          {func() error { return second(config.Load("/dev/zero")) }, "64KiB"},
		"compiled policy": {func() error { return second(policies.ReadFile("/dev/zero")) }, "16MiB"},
		"trace line":      {func() error { return second(trace.Read(endless(""), trace.Options{})) }, "64 KiB"},
		"CSV cell":        {func() error { return second(trace.Read(endless("key\n\""), trace.Options{Column: "key"})) }, "64 KiB"},
		"trace range":     {func() error { return second(trace.Read(strings.NewReader("1 99999999999 0 0\n"), trace.Options{})) }, "50000000 requests"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := c.read()
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), c.want) || used > memoryCap {
			t.Errorf("%s: got %v after %d MiB, want a refusal with %q", name, err, used>>20, c.want)
		}
	}
}
