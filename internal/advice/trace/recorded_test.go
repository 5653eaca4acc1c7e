package trace

import (
	"bytes"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
)

func record(t rapid.TB, out io.Writer, write func(*recording.Writer)) {
	w, err := recording.NewWriter(out, recording.Header{Sample: 4, PageBytes: 4096, Policy: "lfu"})
	if err != nil {
		t.Fatal(err)
	}
	write(w)
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
}

var gauge = recording.Gauge{Elapsed: time.Second, Limit: 1 << 30, Used: 1 << 29, Cached: 1 << 28, Mapped: 1 << 20, Lost: 3}

// everyKind is what testdata/format1.rec holds. That file is never written again.
func everyKind(w *recording.Writer) {
	const table, log = 77, 1 << 50
	scan := w.Thread([]byte("scan-1"))
	w.Page(recording.Read, 0, table, 9)
	w.Page(recording.Insert, scan, table, 2)
	w.Page(recording.Insert, scan, table, 3)
	w.Page(recording.Read, scan, table, 2)
	w.Page(recording.Insert, 0, log, 0)
	w.Page(recording.Write, 0, log, 0)
	w.Measure(gauge)
	w.Page(recording.Unmap, 0, table, 9)
	w.Unlink(log)
	w.Unlink(12345)
}

func TestARecordingIsReadWhole(t *testing.T) {
	want := &Trace{Requests: []uint32{0, 1, 3, 0, 3}, Pages: 4, Recorded: &Recorded{
		Header:  recording.Header{Sample: 4, PageBytes: 4096, Policy: "lfu"},
		Uses:    []Use{{}, {Thread: 1, Missed: true, Unused: 1}, {Action: Writing}, {}, {Action: Dropping}},
		Threads: []string{"", "scan-1"}, Gauges: []Gauge{{gauge, 3}}, Cached: []uint32{0}, Unmaps: 1,
	}}
	var fresh bytes.Buffer
	record(t, &fresh, everyKind)
	stored, err := os.ReadFile("testdata/format1.rec")
	if err != nil {
		t.Fatal(err)
	}
	for name, data := range map[string][]byte{"fresh": fresh.Bytes(), "format 1": stored} {
		got, err := Read(bytes.NewReader(data), Options{})
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestAForeignFileStaysForeign(t *testing.T) {
	var file bytes.Buffer
	record(t, &file, func(w *recording.Writer) {
		for index := range uint32(2) {
			w.Foreign(1)
			w.Page(recording.Read, w.Thread([]byte("reader")), 1, index)
			w.Page(recording.Read, 0, 2, index)
		}
	})
	got, err := Read(&file, Options{})
	if want := slices.Repeat([]Use{{Thread: 1, Foreign: true}, {}}, 2); err != nil || !slices.Equal(got.Recorded.Uses, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestARecordingIsReadUpToAnyCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			file     bytes.Buffer
			want     []uint32
			numbers  = map[[2]uint64]uint32{}
			flushed  = map[int]int{}
			ofHeader int
		)
		record(t, &file, func(w *recording.Writer) {
			ofHeader = file.Len()
			for range rapid.IntRange(0, 200).Draw(t, "events") {
				key := [2]uint64{rapid.Uint64Range(0, 3).Draw(t, "file"), uint64(rapid.Uint32().Draw(t, "index"))}
				if _, seen := numbers[key]; !seen {
					numbers[key] = uint32(len(numbers))
				}
				w.Page(recording.Read, 0, key[0], uint32(key[1]))
				if want = append(want, numbers[key]); rapid.Bool().Draw(t, "flush") && w.Flush() == nil {
					flushed[file.Len()] = len(want)
				}
			}
		})
		cut := rapid.IntRange(ofHeader, file.Len()).Draw(t, "cut")
		got, err := Read(bytes.NewReader(file.Bytes()[:cut]), Options{})
		if err != nil || got.Recorded.Cut != (cut < file.Len()) || !slices.Equal(got.Requests, want[:len(got.Requests)]) {
			t.Fatalf("got %+v, %v", got, err)
		}
		for end, requests := range flushed {
			if end <= cut && len(got.Requests) < requests {
				t.Fatalf("got %d of the %d requests before the cut", len(got.Requests), requests)
			}
		}
	})
}

func TestABadRecordingIsRefused(t *testing.T) {
	var whole bytes.Buffer
	record(t, &whole, everyKind)
	flipped := bytes.Clone(whole.Bytes())
	flipped[len(flipped)-10] ^= 1
	for want, input := range map[string]string{
		"upgrade":             recording.Magic + "\x03",
		"record again":        recording.Magic + "\x01\x01\x01\x00" + "\x01\x00\x05\x00",
		"damaged":             string(flipped),
		"one recording at a ": whole.String() + whole.String(),
	} {
		if _, err := Read(strings.NewReader(input), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzRecording(f *testing.F) {
	var file bytes.Buffer
	record(f, &file, everyKind)
	plain, err := Decompress(&file)
	if err != nil {
		f.Fatal(err)
	}
	seed, _ := io.ReadAll(plain)
	f.Add(seed[len(recording.Magic):])
	f.Fuzz(func(t *testing.T, input []byte) {
		got, err := Read(strings.NewReader(recording.Magic+string(input)), Options{Requests: 1000})
		if err != nil {
			return
		}
		for i, page := range got.Requests {
			if int(page) >= got.Pages || int(got.Use(i).Thread) >= len(got.Recorded.Threads) {
				t.Fatalf("request %d is out of range in %+v", i, got)
			}
		}
	})
}

func TestThinKeepsAllTheRequestsOfSomePages(t *testing.T) {
	const pages, passes, factor = 10_000, 3, 8
	whole := &Trace{Pages: pages}
	for i := range uint32(pages * passes) {
		whole.Requests = append(whole.Requests, i%pages)
	}
	thin, mark := whole.Thin(factor, pages)
	if thin.Sample() != factor || mark < pages/factor*9/10 || mark > pages/factor*11/10 || !slices.Equal(thin.Requests, slices.Repeat(thin.Requests[:mark], passes)) {
		t.Errorf("got %d requests, of which %d in the first pass", len(thin.Requests), mark)
	}
}
