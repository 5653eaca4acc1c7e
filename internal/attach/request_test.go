package attach

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/request"
)

func TestARequestChangesOnlyWhatItNames(t *testing.T) {
	h := testHost(t)
	target := h.start("db")
	for _, step := range []struct {
		request.Request
		fails bool
		want  string
	}{
		{request.Request{Controls: controls.Settings{"max-cache": "50%"}}, false, "auto map[] map[max-cache:50%]"},
		{request.Request{Policy: "mru", Params: map[string]string{"skip": "8"}}, false, "mru map[skip:8] map[max-cache:50%]"},
		{request.Request{Controls: controls.Settings{"keep": "*.idx"}}, false, "mru map[skip:8] map[keep:*.idx max-cache:50%]"},
		{request.Request{Policy: "lru", Controls: controls.Settings{"keep": "["}}, true, "mru map[skip:8] map[keep:*.idx max-cache:50%]"},
		{request.Request{Policy: "lru", Controls: controls.Settings{"max-cache": "none"}}, false, "lru map[] map[keep:*.idx]"},
	} {
		_, err := h.Attach(target, step.Request)
		req := h.kernel.requests()["db"]
		status, statusErr := h.Status("db")
		h.must(statusErr)
		if (err != nil) != step.fails || fmt.Sprint(req.Policy, " ", req.Params, req.Controls) != step.want ||
			fmt.Sprint(status.Policy, " ", status.Params, status.Controls) != step.want || req.Container == "" {
			t.Fatalf("%+v gave %v, %+v and %+v", step.Request, err, req, status)
		}
	}
}

func TestAnInterruptedSwitchKeepsTheControls(t *testing.T) {
	h := testHost(t)
	target := h.start("db")
	_, err := h.Attach(target, request.Request{Controls: controls.Settings{"drop": "*.wal"}})
	killed(&h.kernel.after, func() { _, _ = h.Attach(target, request.Request{Controls: controls.Settings{"drop": "none"}}) })
	h.must(errors.Join(err, h.Sweep()))
	if got := h.kernel.requests()["db"].Controls; got["drop"] != "*.wal" {
		t.Errorf("got %v", got)
	}
}

func TestTheConfigForbidsEachControl(t *testing.T) {
	h := testHost(t)
	h.write(h.configPath, "allowed_controls = [' Max_Cache']")
	for name, value := range (controls.Settings{"max-cache": "1g", "max-idle": "1m", "keep": "a", "drop": "b"}) {
		_, err := h.Attach(h.start(name), request.Request{Controls: controls.Settings{name: value}})
		if refused := err != nil && strings.Contains(err.Error(), "allowed_controls"); refused == (name == "max-cache") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	h.expect(map[string]string{"max-cache": "auto"})
}

func TestACacheOverItsCapIsExplained(t *testing.T) {
	for usage, want := range map[health.Usage]string{
		{Cached: 110}: "", {Cached: 150, Lag: 50}: "", {Cached: 150}: "faster", {Cached: 150, Dirty: 60}: "dirty", {Cached: 150, Mapped: 60}: "mapped",
	} {
		if got := overCap(usage, 100); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%+v: got %q", usage, got)
		}
	}
}
