//go:build vm

package demo

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// workload searches once for each line of input. It answers with a digest of
// the matches and all the bytes that the container has read from disk so far.
const workload = `set -eo pipefail
while read -r _; do
	found=$(rg --no-ignore --hidden --count write /tree | sort | md5sum)
	bytes=$(awk -F 'rbytes=' '{ n += $2 } END { printf "%.0f", n }' /sys/fs/cgroup/io.stat)
	echo "${found%% *} $bytes"
done`

// A setting says who decides what is evicted.
type setting struct {
	name   string
	mglru  bool
	policy string
}

type result struct {
	name string
	// read and found have an entry for each pass.
	read   []int64
	found  []string
	status status
}

type status struct {
	Policy            string `json:"policy"`
	Engine            string `json:"engine"`
	State             string `json:"state"`
	Evictions         uint64 `json:"evictions"`
	FallbackEvictions uint64 `json:"fallback_evictions"`
	Chosen            string `json:"chosen"`
	SavedBytes        int64  `json:"saved_bytes"`
}

func (r result) readAfterFirstPass() (total int64) {
	for _, read := range r.read[1:] {
		total += read
	}
	return total
}

func (r result) foundOnly(digest string) bool {
	return !slices.ContainsFunc(r.found, func(found string) bool { return found != digest })
}

// search runs all passes in one container, from a cold cache.
func search(t *testing.T, runtime string, limit int64, s setting) result {
	guest.SetMGLRU(t, s.mglru)
	guest.DropCaches(t)
	args := []string{"run", "--rm", "-i", "--network", "none", "--memory", fmt.Sprint(limit), "-v", job.Tree + ":/tree:ro"}
	// The lab's disk is as quick as its emulated CPU, where auto rightly stands aside.
	args = append(args, "--device-read-iops", fmt.Sprint(job.TreeDisk, ":", diskIOPS))
	if s.policy != "" {
		args = append(args, "--annotation", "cachebpf.policy="+s.policy)
	}
	container := exec.Command(runtime, append(args, guest.Image, "sh", "-c", workload)...)
	container.Stderr = os.Stderr
	requests, err := container.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	defer requests.Close()
	stdout, err := container.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := container.Start(); err != nil {
		t.Fatal(err)
	}

	r, answers := result{name: s.name}, bufio.NewReader(stdout)
	var before int64
	for pass := range passes {
		var found string
		var total int64
		fmt.Fprintln(requests)
		if _, err := fmt.Fscanln(answers, &found, &total); err != nil {
			t.Fatalf("%s, %s: pass %d gave no result: %v", runtime, s.name, pass+1, err)
		}
		fmt.Printf("%s, %s: pass %d of %d read %.1f MiB\n", runtime, s.name, pass+1, passes, mib(total-before))
		r.read, r.found, before = append(r.read, total-before), append(r.found, found), total
	}
	if s.policy != "" {
		r.status = onlyAttachment(t)
	}
	requests.Close()
	if err := container.Wait(); err != nil {
		t.Fatalf("%s run: %v", runtime, err)
	}
	return r
}

func onlyAttachment(t *testing.T) status {
	var all []status
	out := guest.Run(t, "cachebpf", "status", "--json")
	if err := json.Unmarshal([]byte(out), &all); err != nil || len(all) != 1 {
		t.Fatalf("want one attachment, got %s (%v)", out, err)
	}
	return all[0]
}
