package install

import (
	"strings"
	"testing"
)

func TestRancher(t *testing.T) {
	for name, c := range map[string]struct{ daemon, config, node, wantNote, wantProblem string }{
		"before the first start": {"k3s", "", "agent", "systemctl restart k3s-agent", ""},
		"containerd 2":           {"rke2", "version = 3\n", "server", "systemctl restart rke2-server", ""},
		"containerd 1.7":         {"k3s", "version = 2\n", "server", `{{ template "base" . }}`, "config.toml.tmpl"},
		"switched off":           {"rke2", "version = 3\n" + nriHeader + "\ndisable = true\n", "agent", "set disable = false", "restart rke2-agent"},
	} {
		t.Run(name, func(t *testing.T) {
			img := newImage(t, c.daemon)
			img.write("/var/lib/rancher/"+c.daemon+"/"+c.node+"/token", "")
			if c.config != "" {
				img.write("/var/lib/rancher/"+c.daemon+"/agent/etc/containerd/config.toml", c.config)
			}
			before := img.files()
			if img.problems()[c.daemon] == "" {
				t.Error("no problem before install")
			}
			if out := img.install(); !strings.Contains(out, c.wantNote) {
				t.Errorf("install printed %q", out)
			}
			if got := img.problems()[c.daemon]; (got == "") != (c.wantProblem == "") || !strings.Contains(got, c.wantProblem) {
				t.Errorf("problem: %q", got)
			}
			img.uninstall("containerd")
			img.wantFile(defaultPlugin, "-> /usr/bin/cachebpf-nri")
			img.uninstall()
			img.wantFiles(before)
		})
	}
}

func TestDockerSnapGetsTheManualStep(t *testing.T) {
	img := newImage(t)
	img.write(snapDaemon, "program")
	img.chmod(snapDaemon, 0o755)
	const step = "cachebpf attach CONTAINER"
	if out := img.install(); !strings.Contains(out, step) || img.exists(daemonJSON) {
		t.Errorf("install printed %q", out)
	}
	if got := img.problems()["docker"]; !strings.Contains(got, step) {
		t.Errorf("problem: %q", got)
	}
	img.wantRefusal(step, "docker")
}
