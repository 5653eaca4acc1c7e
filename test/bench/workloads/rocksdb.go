package workloads

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

const (
	rocksRecords = 1 << 20
	// rocksOwnMemory is for its block cache, indexes, filters and write buffers.
	rocksOwnMemory = 32 * MiB
)

// fillRocks writes a compacted RocksDB, with a cache of a tenth of it.
func fillRocks(j *Job, dir string, o Options) error {
	const program = ProgramsDir + "/rocksdb"
	if err := addTool(o, "rocksdb", dir); err != nil {
		return err
	}
	records := rocksRecords * o.Scale
	if out, err := exec.Command(filepath.Join(dir, program), dir, fmt.Sprint(records)).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	j.Args, j.Standalone, j.Writes = []string{"./" + program, "."}, true, true
	j.Bytes = int64(records) * (ycsbKeyBytes + ycsbValueBytes)
	j.Limit = j.Bytes/10 + rocksOwnMemory
	return nil
}

// rocksYCSB has enough operations for each half to turn the cache over twice or more.
func rocksYCSB(m mix, o Options) Job {
	return Job{Name: "app-rocksdb-" + strings.TrimPrefix(m.name, "ycsb-"), prepare: func(j *Job, dir string) (generator, error) {
		popular := newZipf(rocksRecords*o.Scale, m.alpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			return halves(m.draw(random, popular, 5*o.Scale*m.ops/2))
		}, fillRocks(j, dir, o)
	}}
}

// rocksGetScan gets records whose blocks fill most of the cache. Two scans at a time go over the same records.
func rocksGetScan(o Options) Job {
	const hotRecords, ops = 11_000, 320_000
	return Job{Name: "app-rocksdb-get-scan", prepare: func(j *Job, dir string) (generator, error) {
		pairs := mix{scans: getScan.scans / 2}
		popular := newZipf(hotRecords*o.Scale, ycsbAlpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			var all []op.Op
			// A record's number says nothing of its place, so a scan may start at a hot one.
			for _, next := range pairs.draw(random, popular, ops*o.Scale) {
				if all = append(all, next); next.Kind == op.Scan {
					all = append(all, next)
				}
			}
			return halves(all)
		}, fillRocks(j, dir, o)
	}}
}
