package workloads

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// A store has storeBytes of keys and values, under a limit of a tenth of that.
const storeBytes = 400 * MiB

// fillStore writes a compacted LevelDB, and makes it the job's data.
func fillStore(j *Job, dir string, records, keyBytes int, valueBytes func(record uint32) int) error {
	db, err := leveldb.OpenFile(dir, &opt.Options{Compression: opt.NoCompression, NoSync: true})
	if err != nil {
		return err
	}
	order := make([]uint32, records)
	for i := range order {
		order[i] = uint32(i)
	}
	slices.SortFunc(order, func(a, b uint32) int { return cmp.Compare(op.Place(a), op.Place(b)) })
	var batch leveldb.Batch
	for chunk := range slices.Chunk(order, 256) {
		batch.Reset()
		for _, record := range chunk {
			key, value := op.Key(op.Place(record), keyBytes), make([]byte, valueBytes(record))
			batch.Put(key, value)
			j.Bytes += int64(len(key) + len(value))
		}
		if err := db.Write(&batch, nil); err != nil {
			return errors.Join(err, db.Close())
		}
	}
	j.Args, j.Limit, j.Writes = []string{"--store=.", fmt.Sprint("--key-bytes=", keyBytes)}, j.Bytes/10, true
	return errors.Join(db.CompactRange(util.Range{}), db.Close())
}

// zipf holds the summed weights of the ranks. The standard library's needs an exponent above 1.
type zipf []float64

func newZipf(ranks int, alpha float64) zipf {
	z, sum := make(zipf, ranks), 0.0
	for rank := range z {
		sum += math.Pow(float64(rank+1), -alpha)
		z[rank] = sum
	}
	return z
}

func (z zipf) draw(random *rand.Rand) uint32 {
	rank, _ := slices.BinarySearch(z, random.Float64()*z[len(z)-1])
	return uint32(rank)
}
