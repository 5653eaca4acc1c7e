package agent

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// untestedRetry keeps a self-test that cannot run, as on a disk that hangs, from delaying each start.
const untestedRetry = 10 * time.Minute

// sharedProbes runs the probes for as long as anything needs them.
type sharedProbes struct {
	mu     sync.Mutex
	probes *pagecache.Probes
	users  int

	// testing is held during a self-test, and guards proven and untestedAt.
	testing    sync.Mutex
	proven     bool
	untestedAt time.Time
	failure    atomic.Pointer[string]
}

func (s *sharedProbes) acquire() (*pagecache.Probes, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == 0 {
		started, err := pagecache.Start()
		if err != nil {
			return nil, err
		}
		s.probes = started
	}
	s.users++
	return s.probes, nil
}

func (s *sharedProbes) release() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users > 0 {
		return nil
	}
	last := s.probes
	s.probes = nil
	return last.Close()
}

// acquireProven is acquire, and fails if the self-test does. That runs until it
// has passed once, so a failure with a passing cause does not stick.
func (s *sharedProbes) acquireProven() error {
	probes, err := s.acquire()
	if err != nil {
		return err
	}
	s.testing.Lock()
	defer s.testing.Unlock()
	if s.proven || time.Since(s.untestedAt) < untestedRetry {
		return nil
	}
	switch err := pagecache.OnAnyFileSystem(probes.SelfTest); {
	case errors.Is(err, pagecache.ErrUntested):
		s.untestedAt = time.Now()
		logrus.WithError(err).Warn("policies run unproven")
	case err != nil:
		s.failure.Store(new(err.Error()))
		return errors.Join(err, s.release())
	default:
		s.proven = true
		s.failure.Store(nil)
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
