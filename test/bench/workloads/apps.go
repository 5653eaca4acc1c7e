package workloads

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// IsApp reports whether a workload is one of apps.
func IsApp(name string) bool { return strings.HasPrefix(name, "app-") }

// apps are real programs, under limits of 128 MiB or more. Each has the policy that read least on the smaller
// workload of its kind, and PostgreSQL the one that auto takes.
func apps(o Options) []Workload {
	var all []Workload
	best := map[string]string{"a": "arc", "b": "s3fifo", "c": "lfu", "d": "s3fifo", "e": "tinylfu", "f": "arc", "uniform": "lfu"}
	for _, m := range ycsbMixes {
		all = append(all, single(rocksYCSB(m, o), best[strings.TrimPrefix(m.name, "ycsb-")], "auto"))
	}
	all = append(all, single(rocksGetScan(o), "get-scan", "auto"))
	for _, name := range []string{"read", "write", "read-scan", "write-scan"} {
		all = append(all, single(postgres(name, o), "tinylfu", "auto"))
	}
	ripgrep := search(6)
	ripgrep.Name = "app-ripgrep"
	return append(all, single(ripgrep, "mru", "auto"), single(epochs(o.Scale), "mru", "auto"), Workload{
		Name: "app-side-by-side", Jobs: []Job{ripgrep, rocksYCSB(mixNamed("ycsb-c"), o)}, Policies: [][]string{{"mru", "lfu"}, {"auto"}},
	})
}

// epochs reads each of many files once in an epoch, in a new order each time, as training does. 70% of them fit.
func epochs(scale int) Job {
	const fileBytes, each = 128 << 10, 4
	files := 2048 * scale
	return Job{Name: "app-epochs", prepare: func(j *Job, dir string) (generator, error) {
		sample := slices.Repeat([]byte{1}, fileBytes)
		for i := range files {
			if err := os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), sample, 0o644); err != nil {
				return nil, err
			}
		}
		j.Args, j.Bytes = []string{"--samples"}, int64(files)*fileBytes
		j.Limit = j.Bytes * 7 / 10
		return func(random *rand.Rand) (warm, measured []op.Op) {
			var ops []op.Op
			for range 2 * each {
				for _, file := range random.Perm(files) {
					ops = append(ops, op.Op{Kind: op.Get, Record: uint32(file)})
				}
			}
			return halves(ops)
		}, nil
	}}
}
