package workloads

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/test/bench/op"
)

// A cluster is the published statistics of one of Twitter's caches: Juncheng Yang, Yao Yue
// and K. V. Rashmi, OSDI 2020; twitter/cache-trace, CC-BY 4.0. Its requests here are synthetic.
type cluster struct {
	number, keyBytes, valueBytes int
	alpha                        float64
	// wonders is the share of the keys that are asked for once, and gets that of the requests.
	wonders, gets float64
}

const clusterOps = 60_000

var clusters = []cluster{
	{17, 19, 212, 2.11, 0.389, 0.99},
	{18, 18, 37, 2.10, 0.007, 0.96},
	{24, 32, 699, 1.37, 0.057, 0.99},
	{34, 33, 322, 1.14, 0.003, 0.94},
	{52, 20, 273, 1.21, 0.194, 0.91},
}

func (c cluster) job(o Options) Job {
	return Job{Name: fmt.Sprint("twitter-", c.number), prepare: func(j *Job, dir string) (generator, error) {
		records := o.Scale * levelBytes / (c.keyBytes + c.valueBytes)
		popular := newZipf(records, c.alpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			return halves(c.draw(random, popular, o.Scale*clusterOps))
		}, fillLevelDB(j, dir, o, records, c.keyBytes, func(uint32) int { return c.valueBytes })
	}}
}

// draw follows some of the first requests for a key with one for a key that never comes again.
func (c cluster) draw(random *rand.Rand, popular zipf, count int) []op.Op {
	var ops []op.Op
	seen, wonder := map[uint32]bool{}, uint32(len(popular))
	request := func(record uint32) {
		o := op.Op{Kind: op.Get, Record: record, Size: uint32(c.valueBytes)}
		if random.Float64() >= c.gets {
			o.Kind = op.Put
		}
		ops = append(ops, o)
	}
	for len(ops) < count {
		record := popular.draw(random)
		request(record)
		if !seen[record] && random.Float64() < c.wonders/(1-c.wonders) {
			wonder--
			request(wonder)
		}
		seen[record] = true
	}
	return ops
}

const (
	twitterRequests = 1_000_000
	maxValueBytes   = 1 << 20
	// minStoreLimit leaves the program room to run, however few keys a trace has.
	minStoreLimit = 24 * MiB
)

// twitterTrace is the start of a real trace, with the keys numbered.
type twitterTrace struct {
	ops        []op.Op
	valueBytes []uint32
	keyBytes   int
}

func twitterFile(path string, o Options) Job {
	return Job{Name: "twitter-file", prepare: func(j *Job, dir string) (generator, error) {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		t, err := readTwitter(f, o.Scale*twitterRequests)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		err = fillLevelDB(j, dir, o, len(t.valueBytes), t.keyBytes, func(record uint32) int { return int(t.valueBytes[record]) })
		j.Limit = max(j.Limit, minStoreLimit)
		return func(*rand.Rand) (warm, measured []op.Op) { return halves(t.ops) }, err
	}}
}

// A deletion is a write to an LSM store too.
var twitterOps = map[string]op.Kind{
	"get": op.Get, "gets": op.Get, "set": op.Put, "add": op.Put, "replace": op.Put, "cas": op.Put,
	"append": op.Put, "prepend": op.Put, "delete": op.Put, "incr": op.Put, "decr": op.Put,
}

var unspreadsheet = strings.NewReplacer(" ", "", `"`, "", ";", ",", "\t", ",")

// readTwitter reads lines of timestamp, key, key size, value size, client, operation and TTL.
func readTwitter(r io.Reader, limit int) (twitterTrace, error) {
	var t twitterTrace
	plain, err := trace.Decompress(r)
	if err != nil {
		return t, err
	}
	defer plain.Close()
	records, lines := map[string]uint32{}, bufio.NewScanner(text.NewReader(plain))
	for line := 1; len(t.ops) < limit && lines.Scan(); line++ {
		// Some keys hold commas, and Twitter quotes none.
		fields := strings.Split(strings.TrimRight(unspreadsheet.Replace(lines.Text()), ","), ",")
		if strings.TrimSpace(strings.Join(fields, "")) == "" {
			continue
		}
		if len(fields) < 7 {
			return t, fmt.Errorf("line %d has %d fields: want timestamp, key, key size, value size, client, operation and TTL", line, len(fields))
		}
		key, rest := strings.Join(fields[1:len(fields)-5], ","), fields[len(fields)-5:]
		keyBytes, keyErr := strconv.ParseUint(rest[0], 10, 8)
		valueBytes, valueErr := strconv.ParseUint(rest[1], 10, 32)
		if keyErr != nil || valueErr != nil || valueBytes > maxValueBytes {
			return t, fmt.Errorf("line %d: the sizes are %q and %q: want a key of up to 255 bytes and a value of up to 1 MiB, and no header", line, rest[0], rest[1])
		}
		record, seen := records[key]
		if !seen {
			record = uint32(len(records))
			records[key], t.valueBytes = record, append(t.valueBytes, 0)
			t.keyBytes += int(keyBytes)
		}
		t.valueBytes[record] = max(t.valueBytes[record], uint32(valueBytes))
		kind, known := twitterOps[strings.ToLower(rest[3])]
		if !known {
			return t, fmt.Errorf("line %d: the operation is %.32q: want one of memcached's, such as get or set", line, rest[3])
		}
		t.ops = append(t.ops, op.Op{Kind: kind, Record: record, Size: uint32(valueBytes)})
	}
	if err := lines.Err(); err != nil {
		return t, err
	}
	if len(t.ops) < 2 {
		return t, errors.New("the trace needs at least two requests")
	}
	t.keyBytes /= len(records)
	return t, nil
}
