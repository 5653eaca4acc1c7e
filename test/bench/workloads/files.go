package workloads

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/test/bench/op"
)

const dataFile = "pages"

func runs(warm, measured int) generator {
	return func(*rand.Rand) (_, _ []op.Op) {
		run := []op.Op{{Kind: op.Run}}
		return slices.Repeat(run, warm), slices.Repeat(run, measured)
	}
}

// search has ripgrep go through the source tree again and again. The first time fills the cache.
func search() Job {
	const times = 6
	return Job{Name: "search", prepare: func(j *Job, _ string) (generator, error) {
		j.Tree, j.Args = true, []string{"rg", "--no-ignore", "--hidden", "--threads=4", "--count", "write", "."}
		return runs(1, times-1), nil
	}}
}

func fillFile(j *Job, dir string, size int64) error {
	f, err := os.Create(filepath.Join(dir, dataFile))
	if err != nil {
		return err
	}
	defer f.Close()
	// Not zeros, which a copy would turn into holes.
	chunk := slices.Repeat([]byte{1}, MiB)
	for ; j.Bytes < size && err == nil; j.Bytes += MiB {
		_, err = f.Write(chunk)
	}
	j.Args = []string{"--file=" + dataFile}
	return err
}

// fio reads at random, and misses nine times in ten.
func fio(scale int) Job {
	const threads, readsEach = 8, 8192
	return Job{Name: "fio", prepare: func(j *Job, dir string) (generator, error) {
		err := fillFile(j, dir, int64(scale)*400*MiB)
		j.Limit, j.UnitsPerOp = j.Bytes/6, scale*threads*readsEach
		j.Args = []string{
			"fio", "--name=randread", "--filename=" + dataFile, "--readonly", "--rw=randread", "--bs=4k", "--ioengine=psync",
			"--thread", fmt.Sprint("--numjobs=", threads), fmt.Sprint("--io_size=", scale*readsEach*PageSize),
			"--invalidate=0", "--norandommap", "--randrepeat=0", "--group_reporting",
		}
		return runs(1, 1), err
	}}
}

// growth reads pages at random, and misses two times in three whatever its size.
func growth(name string, size int) Job {
	return Job{Name: name, prepare: func(j *Job, dir string) (generator, error) {
		err := fillFile(j, dir, int64(size)*36*MiB)
		j.Limit, j.LimitsCache = j.Bytes/3, true
		return func(random *rand.Rand) (warm, measured []op.Op) {
			ops := make([]op.Op, 2*max(j.Limit/PageSize*3/2, 20_000))
			for i := range ops {
				ops[i] = op.Op{Kind: op.Get, Record: random.Uint32N(uint32(j.Bytes / PageSize))}
			}
			return halves(ops)
		}, err
	}}
}

// skewedPages reads single pages by a Zipf law, with a cache of a tenth of them.
func skewedPages(scale int) Job {
	const reads = 240_000
	return Job{Name: "zipf", prepare: func(j *Job, dir string) (generator, error) {
		err := fillFile(j, dir, int64(scale)*240*MiB)
		j.Limit, j.LimitsCache = j.Bytes/10, true
		popular := newZipf(int(j.Bytes/PageSize), ycsbAlpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			ops, places := make([]op.Op, scale*reads), random.Perm(len(popular))
			for i := range ops {
				ops[i] = op.Op{Kind: op.Get, Record: uint32(places[popular.draw(random)])}
			}
			return halves(ops)
		}, err
	}}
}

// shortRuns reads a few pages in a row at random places, each by itself, which Linux takes for the start of a stream.
func shortRuns(scale int) Job {
	const runs, pages = 6000, 4
	return Job{Name: "short-runs", prepare: func(j *Job, dir string) (generator, error) {
		err := fillFile(j, dir, int64(scale)*400*MiB)
		j.Args, j.Limit, j.ReadAheadKiB = append(j.Args, "--read-ahead"), int64(scale)*54*MiB, 2048
		return func(random *rand.Rand) (warm, measured []op.Op) {
			var ops []op.Op
			for range scale * runs {
				first := random.Uint32N(uint32(j.Bytes/PageSize) - pages)
				for page := range uint32(pages) {
					ops = append(ops, op.Op{Kind: op.Get, Record: first + page})
				}
			}
			return halves(ops)
		}, err
	}}
}

const traceRequests = 100_000

// blockTraces replays the start of each trace in a folder, with a block as a page.
func blockTraces(folder string, scale int) (jobs []Job, err error) {
	if folder == "" {
		return nil, nil
	}
	entries, err := os.ReadDir(folder)
	for _, entry := range entries {
		name, extensions, _ := strings.Cut(strings.ToLower(entry.Name()), ".")
		if strings.HasPrefix(extensions, "trace") || strings.HasPrefix(extensions, "lis") {
			jobs = append(jobs, blockTrace("trace-"+name, filepath.Join(folder, entry.Name()), scale*traceRequests))
		}
	}
	return jobs, err
}

func blockTrace(name, path string, requests int) Job {
	return Job{Name: name, prepare: func(j *Job, dir string) (generator, error) {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		t, err := trace.ReadFile(f, trace.Options{Requests: requests})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		ops := make([]op.Op, len(t.Requests))
		for i, page := range t.Requests {
			ops[i] = op.Op{Kind: op.Get, Record: page}
		}
		// The sizes at which these traces are usually compared
		j.Limit, j.LimitsCache = 1000*PageSize, true
		if t.Pages < 1250 {
			j.Limit /= 2
		}
		return func(*rand.Rand) (warm, measured []op.Op) { return halves(ops) }, fillFile(j, dir, int64(t.Pages)*PageSize)
	}}
}
