package pins

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// MarkThreads adds thread ids to those that id's policy matches, or removes them.
func (s Store) MarkThreads(id string, tids []int, marked bool) error {
	dir, err := s.Dir(id)
	if err != nil {
		return err
	}
	return dir.markThreads(tids, marked)
}

func (d Dir) openThreads() (*ebpf.Map, error) {
	threads, err := ebpf.LoadPinnedMap(d.MapPath(driver.ThreadsMap), nil)
	if err != nil {
		return nil, fmt.Errorf("open the policy's threads: %w", err)
	}
	return threads, nil
}

// passThreads marks in next those that are marked here.
func (d Dir) passThreads(next Dir) error {
	threads, err := d.openThreads()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer threads.Close()
	var tids []int
	var tid uint32
	var value uint8
	entries := threads.Iterate()
	for entries.Next(&tid, &value) {
		tids = append(tids, int(tid))
	}
	if len(tids) == 0 {
		return entries.Err()
	}
	return errors.Join(entries.Err(), next.markThreads(tids, true))
}

func (d Dir) markThreads(tids []int, marked bool) error {
	threads, err := d.openThreads()
	if err != nil {
		return err
	}
	defer threads.Close()

	for _, tid := range tids {
		if marked {
			err = threads.Put(uint32(tid), uint8(1))
		} else {
			err = threads.Delete(uint32(tid))
		}
		switch {
		case errors.Is(err, unix.E2BIG):
			return fmt.Errorf("thread %d: %d are marked already; remove some, or match them by name", tid, threads.MaxEntries())
		case err != nil && !errors.Is(err, ebpf.ErrKeyNotExist):
			return fmt.Errorf("thread %d: %w", tid, err)
		}
	}
	return nil
}
