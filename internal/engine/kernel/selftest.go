package kernel

import (
	"errors"
	"fmt"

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
			return test(engine.Request{Cgroup: scratch.Dir, Policy: policy}, scratch, specimen)
		})
}

func test(req engine.Request, scratch *pagecache.Scratch, specimen *pagecache.Specimen) error {
	objects, err := load(req, engine.Fixed, nil)
	if err != nil {
		return err
	}
	defer objects.Close()
	attached, err := attach(objects, req)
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
	stats, _, statErr := readStat(scratch.Dir)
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
