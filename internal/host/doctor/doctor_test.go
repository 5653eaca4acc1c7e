package doctor

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/host/install"
)

func TestJudgeRuntime(t *testing.T) {
	for _, c := range []struct {
		wiring install.Wiring
		banner string
		want   Finding
	}{
		{install.Wiring{Name: "docker"}, "Docker version 26.1.5+dfsg1, build 411e817", ok("docker", "26.1.5, wired")},
		{install.Wiring{Name: "docker"}, "Docker version 20.10.24+dfsg1", fail("docker", "20.10.24 has no --annotation", "upgrade to 24.0 or later")},
		{install.Wiring{Name: "podman", Problem: "p", Fix: "f"}, "podman version 5.4.2", fail("podman", "5.4.2: p", "f")},
		{install.Wiring{Name: "containerd"}, "containerd github.com/containerd/containerd/v2 v2.0.4 1a43cb6", ok("containerd", "2.0.4, wired")},
		{install.Wiring{Name: "containerd"}, "containerd 1.6.20~ds1", fail("containerd", "1.6.20 has no NRI", "upgrade to 1.7 or later")},
		{install.Wiring{Name: "containerd", Unused: "u"}, "containerd 1.6.20", ok("containerd", "1.6.20, left alone: u")},
		{install.Wiring{Name: "crio"}, "crio version 1.100.0", ok("crio", "1.100.0, wired")},
		{install.Wiring{Name: "crio", Program: "/bin/crio"}, "", fail("crio", "/bin/crio --version gives no version", "reinstall crio")},
	} {
		if got := judgeRuntime(c.wiring, c.banner); got != c.want {
			t.Errorf("%q: got %+v, want %+v", c.banner, got, c.want)
		}
	}
}

func TestBadConfigsFailWithTheirLine(t *testing.T) {
	dir := t.TempDir()
	if got := checkPluginConfig(dir); got != nil {
		t.Errorf("with no file: %+v", got)
	}
	path := filepath.Join(dir, "cachebpf.conf")
	if err := os.WriteFile(path, []byte("\nmisspelt = 1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, finding := checkConfig(path)
	if cfg.Engine != config.Auto {
		t.Errorf("the other checks get %+v", cfg)
	}
	for _, got := range []Finding{finding, checkPluginConfig(dir)[0]} {
		if got.Result != Fail || !strings.Contains(got.Detail, "line 2") || got.Fix == "" {
			t.Errorf("got %+v", got)
		}
	}
}
