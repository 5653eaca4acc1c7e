//go:build vm

package stress

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/guest"
)

// setUps are the situations of test/harm, as actions of a race. That suite measures them, undisturbed.
func (r *race) setUps() map[string]func(*lane) {
	stream := guest.NewFile(r.t, guest.Dir(r.t), 32*guest.MiB)
	return map[string]func(*lane){
		"idle siblings":     func(*lane) { r.idleSiblings() },
		"streaming sibling": func(*lane) { r.inSibling(func(w *guest.Worker) { w.Scan(r.t, stream, readSize) }) },
		"anonymous sibling": func(*lane) { r.inSibling(func(w *guest.Worker) { w.Allocate(r.t, 24*guest.MiB) }) },
		"rewrite a log":     r.rewriteLog,
		"freeze":            r.freeze,
		"unmount":           r.mountAndUnmount,
		"watch":             r.watch,
		"CPU quota":         func(l *lane) { l.SetCPUQuota(r.t, []float64{0, 0.5}[r.random.IntN(2)]) },
		"budget":            r.changeBudget,
	}
}

// changeBudget first takes all of it away. That does not last, since no policy would be attached and race.
func (r *race) changeBudget(l *lane) {
	guest.Configure(r.t, "limits.max_memory = '1MiB'")
	r.attach(l)
	guest.Configure(r.t, fmt.Sprintf("limits.max_memory = '%s'", []string{"10MiB", "2%"}[r.random.IntN(2)]))
}

func (r *race) sibling() guest.Cgroup {
	return r.parent.Child(r.t, fmt.Sprint("sibling-", r.random.Uint64()))
}

func (r *race) idleSiblings() {
	for range 3 {
		l := &lane{Cgroup: r.sibling()}
		r.attach(l)
		defer l.Remove(r.t)
		defer r.detach(l)
	}
}

func (r *race) inSibling(work func(*guest.Worker)) {
	sibling := r.sibling()
	defer sibling.Remove(r.t)
	w := sibling.Worker(r.t)
	defer w.Stop()
	work(w)
}

func (r *race) rewriteLog(l *lane) {
	log, w := filepath.Join(l.dir, "log"), l.Worker(r.t)
	defer w.Stop()
	w.Append(r.t, log, guest.MiB)
	for range 3 {
		w.Overwrite(r.t, log, guest.Pages(0, guest.MiB/guest.PageSize))
	}
	must(r.t, os.Remove(log))
}

// freeze hangs the XFS lane's writes for a while, and meanwhile restarts the agent and attaches a policy.
func (r *race) freeze(l *lane) {
	frozen, thawed := r.lanes[1].dir, make(chan error, 1)
	guest.Run(r.t, "fsfreeze", "--freeze", frozen)
	time.AfterFunc(5*time.Second, func() { _, err := guest.Try("fsfreeze", "--unfreeze", frozen); thawed <- err })
	guest.StopAgent(r.t, syscall.SIGKILL)
	guest.StartAgent(r.t)
	r.attach(l)
	must(r.t, <-thawed)
}

func (r *race) mountAndUnmount(l *lane) {
	dir := r.t.TempDir()
	for range 20 {
		must(r.t, unix.Mount(l.dir, dir, "", unix.MS_BIND, ""))
		must(r.t, unix.Unmount(dir, 0))
	}
}

func (r *race) watch(l *lane) {
	watch, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	must(r.t, err)
	_, err = unix.InotifyAddWatch(watch, l.dir, unix.IN_OPEN)
	must(r.t, err)
	time.Sleep(time.Second)
	must(r.t, unix.Close(watch))
}
