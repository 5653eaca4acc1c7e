package workloads

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// mappedWorkloads keep their files mapped.
func mappedWorkloads(o Options) []Workload {
	return []Workload{
		single(Further, mappedLoop("mapped-loop", 320*o.Scale, 224*o.Scale, 3), "mru", "auto"),
		single(Further, llama(o), "mru", "auto"),
		single(Further, mappedStore("lmdb", 20_000, o), "s3fifo", "auto"),
		// Without read-around, the cache takes more reads to turn over.
		single(Further, mappedStore("lmdb-exact", 80_000, o), "s3fifo", "auto"),
		single(Further, mappedStore("sqlite", 20_000, o), "s3fifo", "auto"),
		single(Further, mappedRandom(o.Scale), "lru", "auto"),
		single(Further, mappedLoop("mapped-stream", 400*o.Scale, 64*o.Scale, 1), "lru", "auto"),
		single(Further, mappedLoop("mapped-fits", 96*o.Scale, 128*o.Scale, 20), "lru", "auto"),
	}
}

func mappedFile(j *Job, dir string, mib, limitMiB int) error {
	err := fillFile(j, dir, int64(mib)*MiB)
	j.Args, j.Limit = []string{"--map=" + dataFile}, int64(limitMiB)*MiB
	return err
}

// mappedLoop goes through a file so many times to warm the cache, and as often again.
func mappedLoop(name string, mib, limitMiB, passes int) Job {
	return Job{Name: name, prepare: func(j *Job, dir string) (generator, error) {
		var pass []op.Op
		for i := range uint32(mib) {
			pass = append(pass, op.Op{Kind: op.Range, Record: i * MiB / PageSize, Size: MiB / PageSize})
		}
		return func(*rand.Rand) (warm, measured []op.Op) { return halves(slices.Repeat(pass, 2*passes)) }, mappedFile(j, dir, mib, limitMiB)
	}}
}

// mappedRandom faults on a few pages of a file, from a cold cache on.
func mappedRandom(scale int) Job {
	return Job{Name: "mapped-random", prepare: func(j *Job, dir string) (generator, error) {
		return func(random *rand.Rand) (warm, measured []op.Op) {
			for range 4000 * scale {
				measured = append(measured, op.Op{Kind: op.Get, Record: random.Uint32N(uint32(j.Bytes / PageSize))})
			}
			return nil, measured
		}, mappedFile(j, dir, 400*scale, 64*scale)
	}}
}

// addTool puts one of the lab's tools among a job's programs.
func addTool(o Options, name, dir string) error {
	tool, err := o.Tool(name)
	if err != nil {
		return err
	}
	return os.CopyFS(filepath.Join(dir, ProgramsDir), os.DirFS(tool))
}

// mappedStore has YCSB C's reads, on records of 1000 bytes, in a cache of a tenth of the store.
func mappedStore(kind string, reads int, o Options) Job {
	const program = ProgramsDir + "/stores"
	records := 240_000 * o.Scale
	return Job{Name: "mapped-" + kind, prepare: func(j *Job, dir string) (generator, error) {
		if err := addTool(o, "stores", dir); err != nil {
			return nil, err
		}
		path := filepath.Join(dir, dataFile)
		if out, err := exec.Command(filepath.Join(dir, program), kind, path, fmt.Sprint(records)).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%w: %s", err, out)
		}
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		j.Args, j.Bytes = []string{"--server", "./" + program, kind, dataFile}, info.Size()
		j.Limit, j.LimitsCache = j.Bytes/10, true
		popular, keys := newZipf(records, 0.99), rand.New(rand.NewPCG(1, 1)).Perm(records)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			ops := make([]op.Op, reads*o.Scale)
			for i := range ops {
				ops[i] = op.Op{Kind: op.Get, Record: uint32(keys[popular.draw(random)])}
			}
			return halves(ops)
		}, nil
	}}
}

// llama has llama.cpp load a model and generate tokens, twice. The second time is measured.
func llama(o Options) Job {
	// ownMemory is what the two programs take beside the model's pages.
	const tokens, ownMemory = 12, 16 * MiB
	return Job{Name: "mapped-llama", prepare: func(j *Job, dir string) (_ generator, err error) {
		if err := addTool(o, "llama", dir); err != nil {
			return nil, err
		}
		j.Bytes, err = writeModel(filepath.Join(dir, "model.gguf"), 12*o.Scale)
		j.Limit, j.UnitsPerOp = j.Bytes*8/10+ownMemory, tokens
		j.Args = []string{
			"env", "LD_LIBRARY_PATH=" + ProgramsDir, ProgramsDir + "/llama-bench", "--model", "model.gguf", "--threads", "2",
			"--n-prompt", "0", "--n-gen", fmt.Sprint(tokens), "--repetitions", "1", "--no-warmup",
		}
		return runs(1, 1), err
	}}
}
