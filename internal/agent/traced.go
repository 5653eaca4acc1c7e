package agent

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// traced watches the attachments of the kernel engine. Other processes make and
// remove those, so it goes by their pins whenever it hears of one.
type traced struct {
	tracer pagecache.Tracer
	budget *budget
	namers *sharedNamer

	mu      sync.Mutex
	watches map[string]*watch
	wardens map[string]tracedWarden
}

// tracedWarden holds its attachment's estimate open, only to tell that attachment from a later one.
type tracedWarden struct {
	*warden
	estimate pins.Note
}

func (t *traced) watchOf(id string) *watch {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.watches[id]
}

// ids lists those that have a watch or a warden, some twice.
func (t *traced) ids() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(t.watches)), maps.Keys(t.wardens))
}

// sync gives id the watch that its pins call for, if any. The caller has claimed id.
func (t *traced) sync(id string) (*watch, error) {
	dir, lock, err := kernel.Store.Lock(id)
	if err != nil {
		t.stop(id)
		return nil, nil
	}
	course, courseErr := kernel.ReadCourse(dir)
	interrupted := course.Mode == engine.Auto && kernel.Interrupted(dir)
	wanted := courseErr == nil && course.Sampled && (interrupted || kernel.InForce(course.Cgroup))
	w := t.watchOf(id)
	if wanted && w != nil && w.estimate.IsIn(dir) {
		return w, lock.Close()
	}
	estimate, err := dir.OpenNote(pins.Estimate)
	_ = lock.Close() // Opened for reading only.
	if t.stop(id); err != nil || !wanted {
		return nil, estimate.Close()
	}
	return t.start(id, course, estimate, interrupted)
}

func (t *traced) start(id string, course kernel.Course, estimate pins.Note, interrupted bool) (_ *watch, err error) {
	s := subject{
		id: id, cgroup: course.Cgroup, policy: course.Policy, mode: course.Mode, following: course.Following, quota: new(quota), estimate: estimate,
		follow: func(policy *bpf.Policy) error {
			loading <- struct{}{}
			defer func() { <-loading }()
			return kernel.Follow(id, estimate, course, policy)
		},
	}
	if parsed, err := course.Controls.Parse(); err == nil { // They were checked at the attach.
		s.cap = parsed.Cap
	}
	if interrupted {
		var aside *bpf.Policy
		if aside, err = policies.Builtin(policies.Auto); err == nil {
			s.following, err = "", s.follow(aside)
		}
	}
	if err == nil {
		t.stopOthersOn(course.Cgroup)
		s.sample, err = t.tracer.Sample(course.Cgroup, course.CgroupID)
	}
	if err != nil {
		return nil, errors.Join(err, estimate.Close())
	}
	w, err := startWatch(s, t.budget)
	if err == nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.watches[id] = w
	}
	return w, err
}

func (t *traced) stop(id string) {
	t.mu.Lock()
	w := t.watches[id]
	delete(t.watches, id)
	t.mu.Unlock()
	if w == nil {
		return
	}
	if err := w.stop(); err != nil {
		w.log().WithError(err).Warn("cannot end the sampling")
	}
}

// syncWarden is sync for the warden.
func (t *traced) syncWarden(id string) (*warden, error) {
	dir, lock, err := kernel.Store.Lock(id)
	if err != nil {
		t.stopWarden(id)
		return nil, nil
	}
	defer lock.Close()
	course, err := kernel.ReadCourse(dir)
	wanted := err == nil && course.NeedsReviews() && kernel.InForce(course.Cgroup)
	t.mu.Lock()
	w, exists := t.wardens[id]
	t.mu.Unlock()
	if wanted && exists && w.estimate.IsIn(dir) {
		return w.warden, nil
	}
	if t.stopWarden(id); !wanted {
		return nil, nil
	}
	if w.estimate, err = dir.OpenNote(pins.Estimate); err != nil {
		return nil, err
	}
	parsed, _ := course.Controls.Parse() // NeedsReviews has.
	if w.warden, err = startWarden(ward{
		id: id, cgroup: course.Cgroup, controls: parsed, inContainer: course.InContainer, quota: new(quota),
		review: func(ages bool) error { return kernel.Review(course.Cgroup, ages) }, flush: func() {},
	}, dir, t.namers); err != nil {
		return nil, errors.Join(err, w.estimate.Close())
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.wardens[id] = w
	return w.warden, nil
}

func (t *traced) stopWarden(id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if w, exists := t.wardens[id]; exists {
		w.stop()
		_ = w.estimate.Close() // Opened for reading only.
		delete(t.wardens, id)
	}
}

// stopOthersOn ends the watch of an attachment whose detach the agent has not heard of yet.
func (t *traced) stopOthersOn(cgroup string) {
	for _, w := range t.all() {
		if w.cgroup == cgroup {
			t.stop(w.id)
		}
	}
}

func (t *traced) all() (watches []*watch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, w := range t.watches {
		watches = append(watches, w)
	}
	return watches
}

// unsampled is the answer for an attachment whose watch could not start.
func unsampled(err error) api.Response {
	if endsAttachment(err) {
		return api.Response{}
	}
	return api.Response{Stalled: "the agent cannot sample its pages: " + err.Error()}
}
