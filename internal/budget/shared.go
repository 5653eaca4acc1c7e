package budget

import (
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

// failureMemory gives all who were waiting for an open its error, so that they do not each repeat it.
const failureMemory = time.Second

// Shared keeps something of the whole host's open for as long as anything needs it, and counts its memory.
type Shared[T interface {
	Bytes() uint64
	Close() error
}] struct {
	Open  func() (T, error)
	Share *Share
	// Linger spares a user that comes soon after the last one the wait for Open.
	Linger time.Duration

	mu       sync.Mutex
	value    T
	users    int
	failure  error
	failedAt time.Time
}

// Acquire returns it, for use until Release.
func (s *Shared[T]) Acquire() (T, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == 0 && time.Since(s.failedAt) > failureMemory {
		if s.value, s.failure = s.Open(); s.failure != nil {
			s.failedAt = time.Now()
		} else {
			s.Share.Set(s.value.Bytes())
		}
	}
	if s.failure == nil {
		s.users++
	}
	return s.value, s.failure
}

// Release closes it once it has had no user for Linger.
func (s *Shared[T]) Release() {
	time.AfterFunc(s.Linger, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.users--; s.users > 0 {
			return
		}
		if err := s.value.Close(); err != nil {
			logrus.WithError(err).Warn("cannot unload what the attachments have shared")
		}
		s.value = *new(T)
		s.Share.Set(0)
	})
}
