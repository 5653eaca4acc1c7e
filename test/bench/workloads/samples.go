package workloads

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// writeSamples makes files that are named for their numbers.
func writeSamples(dir string, files, fileBytes int) error {
	sample, err := slices.Repeat([]byte{1}, fileBytes), os.MkdirAll(dir, 0o755)
	for i := 0; i < files && err == nil; i++ {
		err = os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), sample, 0o644)
	}
	return err
}

// epochs reads each of many files once in an epoch, in a new order each time, as training does. 70% of them fit.
func epochs(scale int) Job {
	const fileBytes, each = 128 << 10, 4
	files := 2048 * scale
	return Job{Name: "epochs", prepare: func(j *Job, dir string) (generator, error) {
		j.Args, j.Bytes = []string{"--samples=4"}, int64(files)*fileBytes
		j.Limit = j.Bytes * 7 / 10
		return func(random *rand.Rand) (warm, measured []op.Op) {
			var ops []op.Op
			for range 2 * each {
				for _, file := range random.Perm(files) {
					ops = append(ops, op.Op{Kind: op.Get, Record: uint32(file)})
				}
			}
			return halves(ops)
		}, writeSamples(dir, files, fileBytes)
	}}
}

// smallFiles loops over files that fit, once the inodes that a find has left in memory have made way for them.
func smallFiles(scale int) Job {
	const fileBytes, passes = 8 << 10, 6
	files, others := 5000*scale, 30_000*scale
	return Job{Name: "small-files", prepare: func(j *Job, dir string) (generator, error) {
		j.Args, j.Bytes, j.Limit = []string{"--samples=1", "find", "others", "-size", "+1"}, int64(files)*fileBytes, int64(scale)*56*MiB
		return func(*rand.Rand) (warm, measured []op.Op) {
			for i := range passes * files {
				measured = append(measured, op.Op{Kind: op.Get, Record: uint32(i % files)})
			}
			return []op.Op{{Kind: op.Run}}, measured
		}, cmp.Or(writeSamples(dir, files, fileBytes), writeSamples(filepath.Join(dir, "others"), others, 0))
	}}
}
