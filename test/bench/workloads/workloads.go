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
	// Stores is a folder in which filled stores are kept for the next run.
	Stores string
	// Tool returns the folder of one of the lab's tools.
	Tool func(name string) (string, error)
}

// Kind is the question that a workload answers.
type Kind string

// The kinds.
const (
	// Headline workloads are those that run by default. They, and the Further ones, ask what a policy gains.
	Headline Kind = "headline"
	Further  Kind = "further"
	// Cost workloads ask for the instructions that it adds.
	Cost Kind = "cost"
	// Survey workloads try the whole catalogue once, and then repeat the best.
	Survey Kind = "survey"
)

// A Workload is one or two containers, and the settings to compare on them.
type Workload struct {
	Name string
	Kind Kind
	// Jobs after the first run for as long as that one does.
	Jobs []Job
	// Policies are compared in every repeat, on each engine. An entry has a name for each job, or one for all.
	Policies [][]string
	// OnlyPolicies leaves out the survey and the recordings.
	OnlyPolicies bool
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
	// ReadAheadKiB, unless 0, is the disk's window during the run.
	ReadAheadKiB int
	// UnitsPerOp counts the I/Os of a command. It is 1 for all else.
	UnitsPerOp int

	// prepare writes the data to dir and fills in the job. Its result draws the operations of a repeat.
	prepare func(j *Job, dir string) (generator, error)
}

// A generator gives the operations that warm the cache, and those that are measured.
type generator func(random *rand.Rand) (warm, measured []op.Op)

func halves(ops []op.Op) (warm, measured []op.Op) { return ops[:len(ops)/2], ops[len(ops)/2:] }

func single(kind Kind, job Job, policies ...string) Workload {
	w := Workload{Name: job.Name, Kind: kind, Jobs: []Job{job}}
	for _, policy := range policies {
		w.Policies = append(w.Policies, []string{policy})
	}
	return w
}

// All lists the workloads in the order of the manual. Each has the fixed policy that suits it.
func All(o Options) ([]Workload, error) {
	all := []Workload{single(Headline, search(), "mru", "auto"), single(Headline, epochs(o.Scale), "mru", "auto")}
	for _, m := range ycsbMixes {
		all = append(all, single(Headline, levelYCSB(m, o), "lfu", "auto"))
	}
	scans := single(Headline, levelYCSB(getScan, o), "get-scan", "auto")
	scans.Hints = []string{"dontneed", "noreuse", "sequential"}
	all = append(all, scans, single(Headline, skewedPages(o.Scale), "lfu", "auto"), single(Headline, shortRuns(o.Scale), "lru", "auto"),
		single(Headline, smallFiles(o.Scale), "lru", "auto"),
		Workload{Name: "side-by-side", Kind: Further, Jobs: []Job{search(), levelYCSB(mixNamed("ycsb-c"), o)}, Policies: [][]string{{"mru", "lfu"}, {"auto"}}})

	for _, cluster := range clusters {
		all = append(all, single(Further, cluster.job(o), "lfu", "auto"))
	}
	if o.Twitter != "" {
		all = append(all, single(Further, twitterFile(o.Twitter, o), "lfu", "auto"))
	}
	for i, policy := range []string{"arc", "s3fifo", "lfu", "s3fifo", "tinylfu", "arc", "lfu"} {
		all = append(all, single(Further, rocksYCSB(ycsbMixes[i], o), policy, "auto"))
	}
	for _, name := range []string{"read", "write", "read-scan", "write-scan"} {
		all = append(all, single(Further, postgres(name, o), "tinylfu", "auto"))
	}
	observed := postgres("read", o)
	observed.Name = "postgres-observed"
	all = slices.Concat(all, mappedWorkloads(o), []Workload{
		single(Cost, fio(o.Scale), "noop", "fifo"), single(Cost, observed, "observe"),
		single(Cost, growth("growth-1x", o.Scale), "lfu", "s3fifo", "lhd"), single(Cost, growth("growth-10x", 10*o.Scale), "lfu", "s3fifo", "lhd"),
		single(Survey, alternating("alternating-slow", 60, 1, o.Scale), "auto"), single(Survey, alternating("alternating-fast", 15, 2, o.Scale), "auto"),
	})
	traces, err := blockTraces(o.Traces, o.Scale)
	for _, job := range traces {
		all = append(all, single(Survey, job, "auto"))
	}
	return all, err
}
