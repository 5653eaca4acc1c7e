//go:build vm

package containers

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

var docker = cli{"docker"}

// stopDocker leaves it to the socket to start it again, which systemd allows only three times a minute.
func stopDocker(t *testing.T) {
	guest.Run(t, "systemctl", "stop", "docker.service")
	guest.Run(t, "systemctl", "reset-failed", "docker.service")
}

// Docker as cachebpf install left it: runc and the systemd driver, with no --runtime.
func TestDocker(t *testing.T) {
	mru := docker.start(t, "looping", " MRU ", "--annotation", "cachebpf.param.skip=8")
	s := mru.expectPolicy(t, "mru")
	if s.Params["skip"] != "8" || !strings.HasSuffix(s.Cgroup, "/docker-"+mru.id+".scope") {
		t.Errorf("got %+v", s)
	}
	expectEveryKindHeld(t)
	expectLogged(t, mru.id, "attached MRU")

	setConfig(t, "this is not TOML")
	other := docker.start(t, "plain", "")
	setConfig(t, "")
	guest.Run(t, "cachebpf", "attach", other.name, "fifo")
	guest.Run(t, "systemctl", "daemon-reload")

	// Side by side, each policy does what only it would: in a loop, fifo never hits.
	file, otherFile := guest.NewFile(t, mru.dir, scanSize), guest.NewFile(t, other.dir, scanSize)
	otherStatus := expectPolicy(t, other.id, "fifo")
	var mruRead, fifoRead int64
	for range 2 {
		mruRead, fifoRead = scan(t, s, file), scan(t, otherStatus, otherFile)
	}
	t.Logf("the second pass over %d MiB read %d with mru, %d with fifo", scanSize/guest.MiB, mruRead/guest.MiB, fifoRead/guest.MiB)
	if mruRead > scanSize*2/3 || fifoRead < scanSize*9/10 {
		t.Error("the policies do not decide")
	}
	if s = expectPolicy(t, mru.name, "mru"); s.Hits == 0 || s.Evictions <= s.FallbackEvictions {
		t.Errorf("after the scans: %+v", s)
	}

	docker.run(t, "update", "--memory", "96m", "--memory-swap", "192m", mru.name)
	scan(t, s, file)
	if read, s := scan(t, s, file), expectPolicy(t, mru.name, "mru"); read > guest.MiB || s.LimitBytes != 96*guest.MiB {
		t.Errorf("with room for the whole file, a pass read %d bytes; the status is %+v", read, s)
	}

	guest.Run(t, "cachebpf", "attach", mru.id[:12], "lru")
	if read := scan(t, expectPolicy(t, mru.name, "lru"), file); read > guest.MiB {
		t.Errorf("the switch dropped the cache: a pass read %d bytes", read)
	}

	docker.run(t, "restart", mru.name)
	mru.awaitStart(t, true)
	kill(t, expectPolicy(t, mru.name, "mru"))
	expectReleased(t, mru.id)

	expectPolicy(t, other.name, "fifo")
	docker.run(t, "stop", other.name)
	expectNothingLeft(t)
}

func TestDockerShowsWhyItRefuses(t *testing.T) {
	expectFailure(t, docker.command("run", "--network", "none", "--annotation", "cachebpf.policy=mrv", guest.Image, "true"),
		`unknown policy "mrv" (did you mean "mru"?)`)
	expectNothingLeft(t)
}

// A host whose default runtime was crun, with the cgroupfs driver.
func TestDockerWithCrunAndCgroupfs(t *testing.T) {
	const daemonJSON = "/etc/docker/daemon.json"
	installed := guest.Read(t, daemonJSON)
	t.Cleanup(func() {
		guest.Write(t, daemonJSON, installed)
		stopDocker(t)
	})
	stopDocker(t)
	guest.Write(t, daemonJSON, `{"iptables": false, "ip6tables": false, "bridge": "none",
		"exec-opts": ["native.cgroupdriver=cgroupfs"], "default-runtime": "crun", "runtimes": {"crun": {"path": "/usr/bin/crun"}}}`)
	guest.Run(t, "cachebpf", "install", "docker")

	c := docker.start(t, "chained", "lru")
	if s := c.expectPolicy(t, "lru"); s.Cgroup != "/sys/fs/cgroup/docker/"+c.id {
		t.Errorf("the cgroup is %s", s.Cgroup)
	}
	if err := exec.Command("crun", "--root", "/run/docker/runtime-runc/moby", "state", c.id).Run(); err != nil {
		t.Errorf("crun does not know the container: %v", err)
	}
	docker.run(t, "rm", "--force", c.name)
	expectNothingLeft(t)

	expectFailure(t, docker.command("run", "--network", "none", "--annotation", "cachebpf.policy=mrv", guest.Image, "true"), "unknown policy")
}
