//go:build vm

package fleet

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// It is locked down as databases' units are.
const unit = `[Service]
ExecStart=sleep 1d
User=nobody
Restart=always
ProtectSystem=strict
ProtectControlGroups=yes
ProtectKernelTunables=yes
PrivateTmp=yes
NoNewPrivileges=yes
SystemCallFilter=@system-service
`

func startService(t *testing.T, settings string) {
	t.Helper()
	guest.Write(t, "/etc/systemd/system/db.service", unit+settings)
	guest.Shell(t, "systemctl daemon-reload; systemctl start db")
	t.Cleanup(func() {
		guest.Shell(t, "systemctl stop db; rm -r /etc/systemd/system/db.service*")
		awaitNoPolicy(t)
	})
}

func TestServiceDropIn(t *testing.T) {
	startService(t, "")
	t.Log(follow(t, "systemd"))
	var last attach.Status
	for _, command := range []string{"true", "systemctl restart db", "systemctl kill --signal=KILL db"} {
		guest.Shell(t, command)
		guest.Eventually(t, func() error {
			list := statuses(t)
			if len(list) != 1 || !list[0].AttachedAt.After(last.AttachedAt) || list[0].State != engine.Active {
				return fmt.Errorf("after %s: %+v", command, list)
			}
			last = list[0]
			return nil
		})
		if last.Name != "db.service" || last.Policy != "auto" || last.Controls["drop"] != "*.log" || last.LimitBytes == 0 {
			t.Errorf("after %s: %+v", command, last)
		}
	}
	guest.Shell(t, "systemctl stop db")
	if left, _ := os.ReadDir(record.Dir); len(left) > 0 {
		t.Errorf("the stop has left %v", left)
	}
}

func TestGoExamples(t *testing.T) {
	startService(t, "MemoryMax=64M\n")
	out, err := guest.Try(job.Files+"/examples.test", "-test.v")
	if err != nil || strings.Count(out, "--- PASS: Example") != 3 {
		t.Error(out)
	}
}
