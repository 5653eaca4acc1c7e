//go:build vm

package fleet

import (
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestReadOnlyUsr(t *testing.T) {
	// Anyone may write to /tmp, so install has to copy the programs from there.
	guest.Shell(t, `cachebpf uninstall podman
		mkdir /tmp/download; cp `+job.Product+`/* /tmp/download
		mount --bind -o ro /usr /usr`)
	t.Cleanup(func() { guest.Shell(t, "umount --lazy /usr; cachebpf install podman") })

	t.Log(guest.Shell(t, "/tmp/download/cachebpf install podman"))
	guest.Shell(t, "podman run --detach --name=ro --network=none --memory=64m --annotation=cachebpf.policy=mru "+guest.Image+" sleep 1d")
	guest.Shell(t, "podman restart --time=0 ro")
	if list := statuses(t, "ro"); list[0].Policy != "mru" {
		t.Errorf("got %+v", list)
	}
	if hook := guest.Read(t, "/etc/containers/oci/hooks.d/cachebpf-poststop.json"); !strings.Contains(hook, "/opt/cachebpf/bin/cachebpf") {
		t.Errorf("the hook is %s", hook)
	}
	guest.Shell(t, "podman rm --force --time=0 ro; cachebpf uninstall podman")
	if left := guest.Shell(t, "find /etc/containers -name '*cachebpf*'"); left != "" {
		t.Errorf("uninstall has left %s", left)
	}
}
