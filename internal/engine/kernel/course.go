package kernel

import (
	"cmp"
	"errors"
	"os"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const coursePin = "course"

// Course is what the agent needs to sample an attachment, and to change its policy for auto.
type Course struct {
	Cgroup    string      `json:"cgroup"`
	CgroupID  uint64      `json:"cgroup_id"`
	Policy    string      `json:"policy"`
	Mode      engine.Mode `json:"mode,omitempty"`
	MaxPages  uint64      `json:"max_pages"`
	MaxMemory uint64      `json:"max_memory"`
	// These are as in engine.Request.
	Controls    controls.Settings `json:"controls,omitempty"`
	InContainer bool              `json:"in_container,omitempty"`
	// Sampled is false for a fixed policy that evicts nothing, and so saves nothing.
	Sampled bool `json:"sampled"`
	// Following is the policy that auto has put in force, if any, and Earlier has the counters of those before it.
	Following string       `json:"following,omitempty"`
	Earlier   engine.Stats `json:"earlier"`
}

// newCourse fails for auto and observe unless the kernel and the agent can do their part.
func newCourse(req engine.Request) (course Course, err error) {
	course = Course{
		Cgroup: req.Cgroup, Policy: req.Policy.Name, Mode: engine.ModeOf(req.Policy.Name),
		MaxPages: req.MaxPages, MaxMemory: req.MaxMemory, Controls: req.Controls, InContainer: req.InContainer,
	}
	course.Sampled = course.Mode != engine.Fixed || req.Policy.Evicts() || req.Policy.Admits()
	if course.CgroupID, err = cgroup.ID(req.Cgroup); err != nil || course.Mode == engine.Fixed {
		return course, err
	}
	if err := pagecache.CheckTracer(req.Cgroup); err != nil {
		return course, err
	}
	return course, api.Require(req.ID, string(course.Mode), func(r api.Response) bool { return r.Samples })
}

// firstEstimate has no saving where only an agent could tell, since there may be none.
func (c Course) firstEstimate() engine.Estimate {
	if c.Sampled && c.Mode == engine.Fixed {
		return engine.Estimate{}
	}
	return engine.NewEstimate(c.Mode)
}

// ReadCourse reads the one in dir.
func ReadCourse(dir pins.Dir) (course Course, err error) {
	err = dir.ReadJSON(coursePin, &course)
	return course, err
}

// complete adds what the kernel does not know to its stats. absence says why no agent answers, if none does.
func (c Course) complete(stats *engine.Stats, absence string) {
	c.addEarlier(stats)
	if absence != "" && c.NeedsReviews() {
		stats.Enforcement = &engine.Enforcement{Unmet: []string{"no page expires and no new file gets its rule, since " + absence}}
	}
	switch {
	case absence == "" || !c.Sampled || !stats.State.InForce():
	case c.Mode == engine.Fixed:
		stats.Warning = "its saving is not being estimated, since " + absence
	case c.Following == "":
		stats.State, stats.Reason = engine.Suspended, absence
	default:
		stats.Reason = cmp.Or(stats.Reason, c.Following+" stays in force whatever the workload, since "+absence)
	}
}

func (c Course) addEarlier(stats *engine.Stats) {
	stats.Hits += c.Earlier.Hits
	stats.Misses += c.Earlier.Misses
	stats.Evictions += c.Earlier.Evictions
	stats.FallbackEvictions += c.Earlier.FallbackEvictions
}

// Interrupted reports whether a change of policy was cut short, so that the pins are not those of the one in force.
func Interrupted(dir pins.Dir) bool {
	_, err := os.Stat(dir.Path(linkPin))
	return err != nil
}

// InForce reports whether the cgroup has a policy that has not been ejected.
func InForce(cgroup string) bool {
	stats, _, err := readStat(cgroup)
	return err == nil && stats.State.InForce()
}

// Follow puts a policy in force for auto, which is itself the one that stands aside. The counters carry on.
// It returns engine.ErrNotAttached unless id is still the attachment that has the estimate.
func Follow(id string, estimate pins.Note, course Course, policy *bpf.Policy) error {
	req := engine.Request{ID: id, Cgroup: course.Cgroup, Policy: policy, Controls: course.Controls, MaxPages: course.MaxPages, MaxMemory: course.MaxMemory}
	shared, err := openRuleMaps(id, course)
	if err != nil {
		return err
	}
	defer shared.Close()
	objects, err := load(req, course.Mode, shared)
	if err != nil {
		return err
	}
	defer objects.Close()
	protectKept(course.Cgroup, shared)
	return Store.Succeed(id, func(present, next pins.Dir) error {
		if !estimate.IsIn(present) {
			return engine.ErrNotAttached
		}
		course, err := ReadCourse(present)
		if err != nil {
			return err
		}
		stats, _, err := readStat(course.Cgroup)
		if err != nil {
			return err
		}
		// The pins of a change that was cut short have the counters of the policy in force already.
		if !Interrupted(present) {
			course.addEarlier(&stats)
			course.Earlier = stats
		}
		if course.Following = ""; policy.Evicts() {
			course.Following = policy.Name
		}
		return errors.Join(pin(next, objects, req, course), present.Share(pins.Estimate, next))
	}, func(dir pins.Dir) error { return activate(dir, objects, req) })
}
