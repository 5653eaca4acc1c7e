package agent

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// untestedRetry keeps a self-test that cannot run, as on a disk that hangs, from delaying each start.
const untestedRetry = 10 * time.Minute

// sharedProbes runs the probes for as long as anything needs them.
type sharedProbes struct {
	shared[*pagecache.Probes]

	// testing is held during a self-test, and guards proven and untestedAt.
	testing    sync.Mutex
	proven     bool
	untestedAt time.Time
	failure    atomic.Pointer[string]
	result     atomic.Pointer[api.SelfTest]
}

// acquireProven is acquire, and fails if the self-test does. That runs until it
// has passed once, so a failure with a passing cause does not stick.
func (s *sharedProbes) acquireProven() error {
	probes, err := s.acquire()
	if err != nil {
		s.result.Store(new(api.SelfTestFailed)) // Probes that do not even load do not fit either.
		return err
	}
	s.testing.Lock()
	defer s.testing.Unlock()
	if s.proven {
		s.result.Store(new(api.SelfTestPassed))
		return nil
	}
	if time.Since(s.untestedAt) < untestedRetry {
		return nil
	}
	switch err := pagecache.OnAnyFileSystem(probes.SelfTest); {
	case errors.Is(err, pagecache.ErrUntested):
		s.untestedAt = time.Now()
		s.result.Store(new(api.SelfTestInconclusive))
		logrus.WithError(err).Warn("policies run unproven")
	case err != nil:
		s.failure.Store(new(err.Error()))
		s.result.Store(new(api.SelfTestFailed))
		return errors.Join(err, s.release())
	default:
		s.proven = true
		s.failure.Store(nil)
		s.result.Store(new(api.SelfTestPassed))
	}
	return nil
}

// knownFailure is why the last self-test failed, if it did.
func (s *sharedProbes) knownFailure() string {
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return ""
}

func (s *sharedProbes) selfTest() api.SelfTest {
	if result := s.result.Load(); result != nil {
		return *result
	}
	return api.SelfTestNotRun
}
