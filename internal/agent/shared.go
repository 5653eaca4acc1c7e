package agent

import (
	"io"
	"sync"

	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// shared keeps something open for as long as anything needs it.
type shared[T io.Closer] struct {
	open  func() (T, error)
	mu    sync.Mutex
	value T
	users int
}

type sharedNamer = shared[*pagecache.Namer]

func (s *shared[T]) acquire() (value T, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == 0 {
		if s.value, err = s.open(); err != nil {
			return value, err
		}
	}
	s.users++
	return s.value, nil
}

func (s *shared[T]) release() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users > 0 {
		return nil
	}
	var none T
	last := s.value
	s.value = none
	return last.Close()
}
