package workloads

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

const (
	// A LevelDB has levelBytes of keys and values, which make 460 MiB of tables. Its limit is in proportion.
	levelBytes, levelLimit = 450 * MiB, 54 * MiB
	// The paper's sizes
	levelKeyBytes, levelValueBytes = 16, 200

	rocksRecords                   = 1 << 20
	rocksKeyBytes, rocksValueBytes = 24, 1000
	// rocksOwnMemory is for its block cache, indexes, filters and write buffers.
	rocksOwnMemory = 32 * MiB

	leastKeyBytes = 16
)

// filling makes one store at a time, so that a job finds the one that another has made.
var filling sync.Mutex

// fillStore makes the job's data a store of one of the lab's tools, which has had these writes.
func fillStore(j *Job, dir string, o Options, tool string, keyBytes int, writes []op.Op) error {
	keyBytes = max(keyBytes, leastKeyBytes)
	if err := addTool(o, tool, dir); err != nil {
		return err
	}
	program, input := filepath.Join(dir, ProgramsDir, tool), encode(writes)
	code, err := os.ReadFile(program)
	if err != nil {
		return err
	}
	for _, write := range writes {
		j.Bytes += int64(keyBytes) + int64(write.Size)
	}
	j.Args, j.Standalone, j.Writes = []string{"./" + ProgramsDir + "/" + tool, fmt.Sprint(keyBytes)}, true, true

	filling.Lock()
	defer filling.Unlock()
	// Loading a store at random takes longer than a run does.
	kept := filepath.Join(o.Stores, fmt.Sprintf("%s-%d-%.8x", tool, keyBytes, sha256.Sum256(append(code, input...))))
	if _, err := os.Stat(kept); err != nil {
		fill := exec.Command(program, "--fill", fmt.Sprint(keyBytes))
		fill.Stdin, fill.Dir = bytes.NewReader(input), kept+".partial"
		if err := cmp.Or(os.RemoveAll(fill.Dir), os.MkdirAll(fill.Dir, 0o755)); err != nil {
			return err
		}
		if out, err := fill.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		if err := os.Rename(fill.Dir, kept); err != nil {
			return err
		}
	}
	return os.CopyFS(dir, os.DirFS(kept))
}

// writesOf has each record once. That is a random order of their keys.
func writesOf(records int, valueBytes func(record uint32) int) []op.Op {
	writes := make([]op.Op, records)
	for record := range uint32(records) {
		writes[record] = op.Op{Kind: op.Put, Record: record, Size: uint32(valueBytes(record))}
	}
	return writes
}

// fillLevelDB loads it as the paper does, which leaves it with several levels.
func fillLevelDB(j *Job, dir string, o Options, records, keyBytes int, valueBytes func(record uint32) int) error {
	err := fillStore(j, dir, o, "leveldb", keyBytes, writesOf(records, valueBytes))
	j.Limit = j.Bytes / (levelBytes / MiB) * (levelLimit / MiB)
	return err
}

func levelYCSB(m mix, o Options) Job {
	return Job{Name: m.name, prepare: func(j *Job, dir string) (generator, error) {
		records := o.Scale * levelBytes / (levelKeyBytes + levelValueBytes)
		popular := newZipf(cmp.Or(o.Scale*m.hot, records), m.alpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			return halves(m.draw(random, popular, o.Scale*m.ops, levelValueBytes))
		}, fillLevelDB(j, dir, o, records, levelKeyBytes, func(uint32) int { return levelValueBytes })
	}}
}

// rocksYCSB is on a compacted store, with a cache of a tenth of it. Each half of its operations turns that over twice or more.
func rocksYCSB(m mix, o Options) Job {
	return Job{Name: "rocksdb-" + m.name, prepare: func(j *Job, dir string) (generator, error) {
		popular, writes := newZipf(rocksRecords*o.Scale, m.alpha), writesOf(rocksRecords*o.Scale, func(uint32) int { return rocksValueBytes })
		slices.SortFunc(writes, func(a, b op.Op) int { return cmp.Compare(op.Place(a.Record), op.Place(b.Record)) })
		err := fillStore(j, dir, o, "rocksdb", rocksKeyBytes, writes)
		j.Limit = j.Bytes/10 + rocksOwnMemory
		return func(random *rand.Rand) (warm, measured []op.Op) {
			return halves(m.draw(random, popular, 5*o.Scale*m.ops/2, rocksValueBytes))
		}, err
	}}
}
