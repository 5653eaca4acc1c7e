package portable

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// untestedRetry keeps a self-test that cannot run, as on a disk that hangs, from delaying each start.
const untestedRetry = 10 * time.Minute

// probesLinger keeps them for a container that follows another: they take ten times as long to load as a policy.
const probesLinger = 3 * time.Second

// SelfTest is the result of the last check that the probes fit the running kernel.
type SelfTest string

// The results of the self-test.
const (
	SelfTestPassed SelfTest = "passed"
	SelfTestFailed SelfTest = "failed"
	// SelfTestInconclusive means that the test found no disk to run on.
	SelfTestInconclusive SelfTest = "inconclusive"
	// SelfTestNotRun is the result while only the kernel engine is used, which needs no probes.
	SelfTestNotRun SelfTest = "not_run"
)

// probes runs them for as long as anything needs them.
type probes struct {
	budget.Shared[*pagecache.Probes]

	// testing is held during a self-test.
	testing sync.Mutex
	tested  atomic.Pointer[tested]
	// unloadable says that they did not load at the last try.
	unloadable atomic.Bool
}

type tested struct {
	at     time.Time
	result SelfTest
	err    error
}

func (p *probes) acquire() (*pagecache.Probes, error) {
	running, err := p.Acquire()
	p.unloadable.Store(err != nil)
	return running, err
}

// prove runs the self-test until it has passed once, so a failure with a passing cause does not stick.
func (p *probes) prove(running *pagecache.Probes) error {
	asked := time.Now()
	p.testing.Lock()
	defer p.testing.Unlock()
	if last := p.tested.Load(); last != nil && (last.result == SelfTestPassed || last.at.After(asked) ||
		last.result == SelfTestInconclusive && time.Since(last.at) < untestedRetry) {
		return last.err
	}
	result, err := SelfTestPassed, pagecache.OnAnyFileSystem(running.SelfTest)
	if errors.Is(err, pagecache.ErrUntested) {
		logrus.WithError(err).Warn("policies run unproven")
		result, err = SelfTestInconclusive, nil
	} else if err != nil {
		result = SelfTestFailed
	}
	p.tested.Store(&tested{time.Now(), result, err})
	return err
}

// failure is why the last self-test failed, if it did.
func (p *probes) failure() string {
	if last := p.tested.Load(); last != nil && last.err != nil {
		return last.err.Error()
	}
	return ""
}

// RunSelfTest does ahead of time what the first Attach would, and leaves the probes loaded for a moment.
func (e *Engine) RunSelfTest() error {
	running, err := e.probes.acquire()
	if err != nil {
		return err
	}
	defer cpu.TidySoon()
	defer e.probes.Release()
	return e.probes.prove(running)
}

// SelfTest returns the last result. Probes that do not even load do not fit either.
func (e *Engine) SelfTest() SelfTest {
	if last := e.probes.tested.Load(); e.probes.unloadable.Load() {
		return SelfTestFailed
	} else if last != nil {
		return last.result
	}
	return SelfTestNotRun
}
