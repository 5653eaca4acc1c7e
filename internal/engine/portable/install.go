package portable

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/page"
)

// initPassive is the result of driver.Init when the policy leaves eviction to the kernel.
const initPassive = 1

func (l *loaded) Install() (err error) {
	a := l.attachment
	if a.escort.wanted() { // Nothing is evicted meanwhile.
		defer a.escort.takePlace()()
	}
	defer func() {
		if l.resizes && err != nil {
			a.noteGrowth(err)
		}
	}()
	// A policy that starts afresh must find no victims of this one's in the queue.
	if !l.carries {
		if err := a.policy.update(); err != nil {
			return err
		}
	}
	if !l.resizes && l.objects != nil {
		if _, err := a.evict(driver.Evict, engine.RoomForSwitch(a.spec.Cgroup, l.objects)/page.Size); err != nil {
			return err
		}
	}
	if err := a.Replace(l.resizes && !l.carries, l.start, l.activate); err != nil {
		return err
	}
	if !l.carries {
		if a.resync = nil; a.review != nil {
			a.review = &review{ages: a.review.ages}
		}
	}
	if !l.carries || a.sizing.filled {
		a.outOfSync.Store(true)
	}
	if !l.resizes {
		a.monitor = nil
	}
	a.sizing, a.cap.countedAt = sizing{}, time.Time{}
	a.growth.Store(&growth{})
	a.headroom.ForgetCensus()
	a.publish()
	return nil
}

// start pins all of the policy in dir, and readies it to run. The present one must not be running.
func (l *loaded) start(dir pins.Dir) (err error) {
	a := l.attachment
	if l.objects == nil {
		channel, err := a.channel.Map.Clone()
		if err != nil {
			return err
		}
		defer channel.Close()
		return errors.Join(channel.Pin(dir.MapPath(driver.ChannelMap)), dir.WriteState(a.spec, l.state))
	}
	if err := errors.Join(dir.PinMaps(l.objects.Maps), l.objects.Programs[driver.RunProgram].Pin(dir.Path(driver.RunProgram))); err != nil {
		return err
	}
	if l.policy, err = openPolicy(dir, a.channel); err != nil {
		return err
	}
	if l.policy.compiled = l.compiled; l.carries {
		err = l.takeOverNodes()
	} else {
		err = l.initialise()
	}
	if err != nil {
		return err
	}
	return dir.WriteState(a.spec, l.state)
}

func (l *loaded) initialise() error {
	l.attachment.channel.SetCapacity(l.state.TablePages)
	result, err := l.policy.run(driver.Init, 0)
	if err == nil && result < 0 {
		err = engine.Faultf("policy %s refused to start: its policy_init failed", l.compiled.Name)
	}
	l.state.Passive = result == initPassive
	return err
}

func (l *loaded) takeOverNodes() error {
	old, err := ebpf.LoadPinnedMap(l.attachment.MapPath(driver.NodesMap), nil)
	if err != nil {
		return fmt.Errorf("open the policy's folios: %w", err)
	}
	defer old.Close()
	if err := copyArray(l.objects.Maps[driver.NodesMap], old); err != nil {
		return fmt.Errorf("copy the policy's folios: %w", err)
	}
	l.policy.watchdog = l.attachment.policy.watchdog
	for part := uint32(0); ; part++ {
		if more, err := l.policy.run(driver.Rehash, part); err != nil || more == 0 {
			return err
		}
	}
}

// copyArray copies an array to the start of one that is no shorter.
func copyArray(to, from *ebpf.Map) error {
	size := int(from.MaxEntries()) * int(from.ValueSize())
	source, err := unix.Mmap(from.FD(), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	target, err := unix.Mmap(to.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		copy(target, source)
		err = unix.Munmap(target)
	}
	return errors.Join(err, unix.Munmap(source))
}

// activate trades the policy for the attachment's, which Close then frees.
func (l *loaded) activate(pins.Dir) error {
	a := l.attachment
	if err := a.feed(l.policy, l.state); err != nil {
		return err
	}
	a.state = l.state
	a.policy, l.policy = l.policy, a.policy
	a.policyMemory, l.memory = l.memory, a.policyMemory
	return nil
}
