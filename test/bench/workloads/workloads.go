// Package workloads defines what the benchmark runs, and makes its data and its operations.
package workloads

import (
	"math/rand/v2"
	"slices"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// Sizes, in bytes.
const (
	PageSize = 4096
	MiB      = 1 << 20
)

// ProgramsDir, in a job's data, has the programs that the host lacks. They are cached outside of the container.
const ProgramsDir = "programs"

// Options are the user's choices.
type Options struct {
	// Scale multiplies the data, the limits and the operations.
	Scale int
	// Traces is a folder of block traces, and Twitter a file of Twitter's. Both are optional.
	Traces, Twitter string
	// Tool returns the folder of one of the lab's tools.
	Tool func(name string) (string, error)
}

// A Workload is one or two containers, and the settings to compare on them.
type Workload struct {
	Name string
	// Jobs after the first run for as long as that one does.
	Jobs []Job
	// Policies are compared in every repeat, on each engine. An entry has a name for each job, or one for all.
	Policies [][]string
	// Survey also tries the rest of the catalogue once, and adds the best to Policies.
	Survey bool
	// Hints are what the application tells fadvise, under classic LRU.
	Hints []string
}

// A Job is what one container does. It is saved beside its data.
type Job struct {
	Name string
	// Args are the workload program's. It runs in the data's directory.
	Args []string
	// Standalone says that Args are a command that stands in for the workload program.
	Standalone bool
	// Bytes is the data's size. Limit is the container's, or with LimitsCache that of its page cache alone.
	Bytes, Limit int64
	LimitsCache  bool
	// Tree says that the data is the source tree, which the runner provides and measures.
	Tree bool
	// Writes says that each run needs its own copy of the data.
	Writes bool
	// UnitsPerOp counts the I/Os of a command. It is 1 for all else.
	UnitsPerOp int

	// prepare writes the data to dir and fills in the job. Its result draws the operations of a repeat.
	prepare func(j *Job, dir string) (generator, error)
}

// A generator gives the operations that warm the cache, and those that are measured.
type generator func(random *rand.Rand) (warm, measured []op.Op)

func halves(ops []op.Op) (warm, measured []op.Op) { return ops[:len(ops)/2], ops[len(ops)/2:] }

func single(job Job, policies ...string) Workload {
	w := Workload{Name: job.Name, Jobs: []Job{job}, Survey: true}
	for _, policy := range policies {
		w.Policies = append(w.Policies, []string{policy})
	}
	return w
}

// All lists the workloads in the order of the manual.
func All(o Options) ([]Workload, error) {
	all := []Workload{single(search(10), "mru")}
	for _, mix := range ycsbMixes {
		all = append(all, single(mix.job(o.Scale), "lfu"))
	}

	scans := single(getScan.job(o.Scale), "get-scan")
	scans.Hints = []string{"dontneed", "noreuse", "sequential"}
	all = append(all, scans, Workload{
		Name: "side-by-side", Jobs: []Job{search(6), mixNamed("ycsb-c").job(o.Scale)},
		Policies: [][]string{{"mru", "lfu"}, {"lfu"}, {"mru"}},
	})

	for _, cluster := range clusters {
		all = append(all, single(cluster.job(o.Scale)))
	}
	if o.Twitter != "" {
		all = append(all, single(twitterFile(o.Twitter, o.Scale)))
	}
	traces, err := blockTraces(o.Traces, o.Scale)
	for _, job := range traces {
		all = append(all, single(job))
	}

	all = append(all, single(alternating("alternating-slow", 60, 1, o.Scale)), single(alternating("alternating-fast", 15, 2, o.Scale)))

	for _, w := range slices.Concat([]Workload{
		single(fio(o.Scale), "noop", "fifo"),
		single(growth("growth-1x", o.Scale), "lfu", "s3fifo", "lhd"),
		single(growth("growth-10x", 10*o.Scale), "lfu", "s3fifo", "lhd"),
	}, mappedWorkloads(o), apps(o)) {
		w.Survey = false
		all = append(all, w)
	}
	return all, err
}
