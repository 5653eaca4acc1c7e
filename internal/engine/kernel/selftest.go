package kernel

import (
	"errors"
	"fmt"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// SelfTest proves the engine on one of pagecache.FileSystems: a scratch cgroup
// reads a few pages under a policy, which must see them and get them evicted.
func SelfTest(fileSystem string) error {
	policy, err := policies.Lookup("fifo")
	if err != nil {
		return err
	}
	return pagecache.RunSelfTest(fileSystem, "rebuild the kernel with this release's patch",
		func(scratch *pagecache.Scratch, specimen *pagecache.Specimen) error {
			return test(policy, scratch, specimen)
		})
}

func test(policy *bpf.Policy, scratch *pagecache.Scratch, specimen *pagecache.Specimen) error {
	unbounded := &budget.Budget{Limit: engine.HostBytes}
	loaded, err := New(unbounded).newAttachment(engine.Spec{Cgroup: scratch.Dir, CgroupID: scratch.ID}).load(policy)
	if err != nil {
		return err
	}
	defer loaded.Close()
	attached, err := loaded.attach()
	if err != nil {
		return err
	}
	defer attached.Close()
	if err := scratch.Read(specimen); err != nil {
		return err
	}
	if err := scratch.Reclaim(); err != nil {
		return fmt.Errorf("%w: %w", pagecache.ErrUntested, err)
	}
	stats, statErr := readStat(scratch.Dir)
	cached, err := specimen.Cached()
	switch err := errors.Join(statErr, err); {
	case err != nil:
		return err
	case stats.Misses < pagecache.SpecimenPages:
		return fmt.Errorf("a cgroup read %d pages, and its policy saw %d", pagecache.SpecimenPages, stats.Misses)
	case cached > 0 || stats.Evictions == 0:
		return fmt.Errorf("the policy evicted %d pages, and %d of %d stayed cached", stats.Evictions, cached, pagecache.SpecimenPages)
	}
	return nil
}
