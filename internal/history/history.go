// Package history keeps what outlasts a container and a reboot: each workload's last choice of policy, and the host's totals.
package history

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/google/renameio/v2"
)

// Dir is the host's.
const Dir = Store("/var/lib/cachebpf")

const (
	// version changes when an older cachebpf would misread a file.
	version = 1
	// mostChoices bounds the workloads. The oldest quarter goes when there are more.
	mostChoices = 1024

	totalsFile, choicesDir = "totals.json", "choices"
)

// Store is a directory. One process may write to it at a time.
type Store string

// writing keeps two ends from adding to the same totals.
var writing sync.Mutex

// Totals add up attachments. What observe only foretells is no saving.
type Totals struct {
	Attachments  uint64  `json:"attachments"`
	ReadBytes    uint64  `json:"read_bytes"`
	SavedBytes   int64   `json:"saved_bytes"`
	SavedSeconds float64 `json:"saved_seconds"`
	CPUSeconds   float64 `json:"cpu_seconds"`
}

// Plus returns the sum.
func (t Totals) Plus(more Totals) Totals {
	return Totals{
		t.Attachments + more.Attachments, t.ReadBytes + more.ReadBytes, t.SavedBytes + more.SavedBytes, t.SavedSeconds + more.SavedSeconds, t.CPUSeconds + more.CPUSeconds,
	}
}

// Choice is the policy that auto last followed for a workload.
type Choice struct {
	Workload string `json:"workload"`
	Policy   string `json:"policy"`
	// The kernel's own policy has Missed so many of so many Reads there, and its model so many.
	Reads    float64 `json:"reads"`
	Missed   float64 `json:"missed"`
	Modelled float64 `json:"modelled"`
}

type file[T any] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

// errDamaged is what a crash of the host can leave.
var errDamaged = errors.New("is damaged")

// read gives the zero value for a file that is missing.
func read[T any](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	var stored file[T]
	if err = json.Unmarshal(data, &stored); stored.Version > version {
		return value, fmt.Errorf("%s has format %d, and this cachebpf reads format %d; upgrade it", path, stored.Version, version)
	} else if err != nil || stored.Version < 1 {
		return value, fmt.Errorf("%s %w; it starts anew when the next container ends", path, errDamaged)
	}
	return stored.Value, nil
}

// update leaves a later release's file as it is.
func update[T any](path string, change func(T) T) error {
	writing.Lock()
	defer writing.Unlock()
	value, err := read[T](path)
	if err != nil && !errors.Is(err, errDamaged) {
		return err
	}
	data, err := json.Marshal(file[T]{version, change(value)})
	if err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o700)); err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o600)
}

// Totals are those of the attachments that have ended.
func (s Store) Totals() (Totals, error) { return read[Totals](filepath.Join(string(s), totalsFile)) }

// Add takes one that has.
func (s Store) Add(ended Totals) error {
	return update(filepath.Join(string(s), totalsFile), ended.Plus)
}

func (s Store) choicePath(workload string) string {
	return filepath.Join(string(s), choicesDir, fmt.Sprintf("%x.json", sha256.Sum256([]byte(workload))))
}

// Choice has no Policy for a workload that is unknown.
func (s Store) Choice(workload string) (Choice, error) { return read[Choice](s.choicePath(workload)) }

// Remember forgets the workload if the choice has no Policy.
func (s Store) Remember(choice Choice) error {
	path := s.choicePath(choice.Workload)
	if choice.Policy != "" {
		return errors.Join(update(path, func(Choice) Choice { return choice }), prune(filepath.Dir(path)))
	} else if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func prune(dir string) error {
	entries, err := os.ReadDir(dir)
	if len(entries) <= mostChoices {
		return err
	}
	written := map[string]time.Time{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			written[entry.Name()] = info.ModTime()
		}
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return written[a.Name()].Compare(written[b.Name()]) })
	for _, entry := range entries[:len(entries)-mostChoices*3/4] {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
	}
	return err
}
