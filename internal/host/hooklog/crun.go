package hooklog

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/host/runcwrap"
	"github.com/cachebpf/cachebpf/internal/text"
)

// containerdLog is the log that containerd gives the runtime, one for each container.
const containerdLog = "log.json"

// TellCrunsCaller passes the reason for a refusal on, if the hook was run by crun,
// which sends a hook's output to /dev/null and reports only its exit status. The
// reason goes where crun's own errors go: to its standard error and to its log.
// Podman needs both, as it shows standard error only if the log has more than one entry.
func TellCrunsCaller(reason error) {
	parent := fmt.Sprintf("/proc/%d", os.Getppid())
	cmdline, _ := os.ReadFile(parent + "/cmdline")
	args := strings.Split(string(cmdline), "\x00")
	if filepath.Base(args[0]) != "crun" {
		return
	}
	message := "cachebpf: " + text.Escape(reason.Error())
	if log := runcwrap.LogOf(args[1:]); filepath.IsAbs(log.Path) {
		if filepath.Base(log.Path) == containerdLog {
			takeFromCrun(log.Path)
		}
		log.Append(runcwrap.Error, message)
	}
	if stderr, err := os.OpenFile(parent+"/fd/2", os.O_WRONLY|os.O_APPEND|unix.O_NONBLOCK|unix.O_NOCTTY, 0); err == nil {
		defer stderr.Close()
		fmt.Fprintln(stderr, message)
	}
}

// takeFromCrun replaces the log with a copy, which crun does not have open.
// containerd shows only the last error, and crun's own would follow ours.
func takeFromCrun(path string) {
	if entries, err := os.ReadFile(path); err == nil {
		_ = renameio.WriteFile(path, entries, 0o600, renameio.WithTempDir(filepath.Dir(path)))
	}
}
