//go:build vm

package pagecache

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/host/doctor"
	"github.com/cachebpf/cachebpf/test/guest"
)

const kernelTypes = "/sys/kernel/btf/vmlinux"

// selfTestFinding returns doctor's worst. Other checks fail in a bare guest.
func selfTestFinding(t *testing.T) doctor.Finding {
	t.Helper()
	out, _ := exec.Command("cachebpf", "doctor", "--json").Output()
	var findings []doctor.Finding
	must(t, json.Unmarshal(out, &findings))
	at := slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Check == "self-test" })
	if at < 0 {
		t.Fatalf("doctor ran no self-test: %s", out)
	}
	return findings[at]
}

func countedByPolicy(t *testing.T, a guest.Attachment) (count uint64) {
	dir, err := portable.Store.Dir(a.ID)
	must(t, err)
	table, err := ebpf.LoadPinnedMap(dir.MapPath("counted"), nil)
	must(t, err)
	defer table.Close()
	must(t, table.Lookup(uint32(0), &count))
	return count
}

// forgeKernelTypes has the kernel seem to describe itself otherwise, until the test ends.
func forgeKernelTypes(t *testing.T, edit func(types, names []byte)) {
	data, err := os.ReadFile(kernelTypes)
	must(t, err)
	var header struct{ Magic, Length, TypesAt, TypesLength, NamesAt, NamesLength uint32 }
	_, err = binary.Decode(data, binary.LittleEndian, &header)
	must(t, err)
	before, body := slices.Clone(data), data[header.Length:]
	if edit(body[header.TypesAt:][:header.TypesLength], body[header.NamesAt:][:header.NamesLength]); bytes.Equal(data, before) {
		t.Fatal("the edit changed nothing")
	}
	forged := filepath.Join(t.TempDir(), "vmlinux")
	must(t, os.WriteFile(forged, data, 0o444))
	guest.Run(t, "mount", "--bind", forged, kernelTypes)
	t.Cleanup(func() { guest.Run(t, "umount", "--lazy", kernelTypes) })
}

// misplaceMemcgData has the probes take a folio's index for the pointer to its cgroup.
func misplaceMemcgData(types, names []byte) {
	const memcgDataBits, indexBits = 56 * 8, 32 * 8
	name := uint32(bytes.Index(names, []byte("\x00memcg_data\x00")) + 1)
	// A member is its name, its type and its offset.
	for at := 0; at+12 <= len(types); at += 4 {
		if binary.LittleEndian.Uint32(types[at:]) == name && binary.LittleEndian.Uint32(types[at+8:]) == memcgDataBits {
			binary.LittleEndian.PutUint32(types[at+8:], indexBits)
		}
	}
}

// expectRefusal checks that the cause reaches doctor, and whoever starts a container, as cachebpf.on-error says.
func expectRefusal(t *testing.T, cause string) {
	t.Helper()
	if finding := selfTestFinding(t); finding.Result != doctor.Fail || !strings.Contains(finding.Detail, cause) || finding.Fix == "" {
		t.Errorf("doctor says %+v", finding)
	}
	pid := guest.NewCgroup(t, limit).Worker(t).PID()
	for onError, starts := range map[string]bool{"fail": false, "continue": true} {
		hook := exec.Command("cachebpf", "hook", "createRuntime")
		hook.Stdin = strings.NewReader(fmt.Sprintf(
			`{"id": "refused", "pid": %d, "annotations": {"cachebpf.policy": "mru", "cachebpf.on-error": %q}}`, pid, onError))
		if out, err := hook.CombinedOutput(); (err == nil) != starts || !bytes.Contains(out, []byte(cause)) || portable.Store.Has("refused") {
			t.Errorf("with on-error=%s, the hook ended with %v: %s", onError, err, out)
		}
	}
}

func TestTheSelfTestCatchesWrongAttribution(t *testing.T) {
	const cause = "the probes took 0 for that cgroup's"
	earlier := guest.NewCgroup(t, limit).Attach(t, "mru")
	t.Run("wrong", func(t *testing.T) {
		restartAround(t, func() { forgeKernelTypes(t, misplaceMemcgData) })
		expectRefusal(t, cause)
		if s := earlier.InForce(t); s.State != engine.Ineffective || !strings.Contains(s.Reason, cause) {
			t.Errorf("what was attached before has %+v", s)
		}
	})
	earlier.Active(t)
}

func TestTheSelfTestLeavesNothing(t *testing.T) {
	guest.ExpectFreed(t)
	selfTestFinding(t)
	if left, _ := filepath.Glob("/sys/fs/cgroup/cachebpf*"); len(left) > 0 {
		t.Errorf("left over: %v", left)
	}
}

// A function that the kernel's types do not name takes no trampoline, as none does on arm64 before 6.4.
func TestAKprobeStandsIn(t *testing.T) {
	restartAround(t, func() {
		forgeKernelTypes(t, func(_, names []byte) { names[bytes.Index(names, []byte("\x00folio_mark_accessed\x00"))+1] = 'F' })
	})
	a, file := guest.NewCgroup(t, limit).Attach(t, "lru"), guest.NewFile(t, guest.XFS(t), fits)
	if !slices.ContainsFunc(guest.BPFObjects(), func(object string) bool { return strings.HasSuffix(object, ebpf.Kprobe.String()) }) {
		t.Fatal("no kprobe is loaded")
	}
	a.Loop(t, a.Worker(t), file, fits, 1)
	if s := a.Active(t); s.Hits < fitsPages || s.Hits > fitsPages+metadata {
		t.Errorf("want %d hits, got %+v", fitsPages, s)
	}
	expectMRUDecides(t, guest.NewFile(t, guest.Dir(t), tooBig))
}

// RHEL 9 has what the probes need, and calls itself 5.14.
func TestTheKernelsNameDoesNotMatter(t *testing.T) {
	guest.StopAgent(t, syscall.SIGTERM)
	defer guest.StartAgent(t)
	guest.Run(t, "setarch", "--uname-2.6", "sh", "-ec", `
		uname -r | grep -q '^2\.6'
		cachebpf agent & trap 'kill $!; wait' EXIT
		until [ -S "$1" ]; do sleep 0.1; done
		cachebpf attach "$0" mru
		cachebpf detach "$0"`, string(guest.NewCgroup(t, limit)), api.Socket)
}

// Lockdown cannot be undone, so this is the last test of the last file.
func TestLockdown(t *testing.T) {
	guest.StopAgent(t, syscall.SIGTERM)
	guest.Write(t, guest.Mount(t, "-t", "securityfs", "securityfs")+"/lockdown", "confidentiality")
	guest.StartAgent(t)
	expectRefusal(t, "lockdown=confidentiality")
}
