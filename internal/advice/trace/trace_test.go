package trace

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

func utf16(s string) string {
	out, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
	return out
}

func TestFormatsAgree(t *testing.T) {
	want := &Trace{Requests: []uint32{0, 1, 2, 0}, Pages: 3}
	for name, tc := range map[string]struct{ input, column string }{
		"blocks":            {input: "0\n1\n9\n0\n"},
		"markers and CRLF":  {input: "*\r\n0\r\n\r\n 1 \r\n# note\r\n9\r\n*\r\n0"},
		"BOM":               {input: "\ufeff0\n1\n9\n0\n"},
		"CR":                {input: "0\r1\r9\r0\r"},
		"UTF-16":            {input: utf16("0\r\n1\r\n9\r\n0\r\n")},
		"runs":              {input: "5 3 0 0\n9 0 0 1\n5\t1\t0\t2\n"},
		"CSV":               {"time,key\n1,a\n2,b\n3,c\n4,a\n", "key"},
		"CSV by position":   {"1,a,get\n2,b,get\n3,c,set\n4,a,get\n", "2"},
		"CSV of one column": {"key\n7\n007\n8\n7\n", "key"},
		"CSV with quotes":   {"\"key\",note\n\"a,1\",\"x\ny\"\nb,\nc,\n\"a,1\",\n", "key"},
		"CSV with tabs":     {"time\tkey\n\ta\n\tb\n\tc\n\ta\n", "key"},
		"joined CSV":        {"time,key\n1,a\n2,b\ntime,key\n3,c\n4,a\n", "key"},
		"spreadsheet":       {utf16("sep=;\r\nMonday\r\n;;\r\nTime; Block ID ;\r\n1,5;a;\r\n;;\r\n2; b;\r\n3;c;\r\n4;a ;\r\n"), "block_id"},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := Read(strings.NewReader(tc.input), Options{Column: tc.column})
			if err != nil {
				t.Fatal(err)
			}
			if diff := cmp.Diff(want, got); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestBadInput(t *testing.T) {
	for _, tc := range []struct{ input, column, want string }{
		{"", "", "no requests"},
		{"*\n\n", "", "no requests"},
		{"", "key", "no requests"},
		{"key\n", "key", "no requests"},
		{"1\n\n*\nx\x1b\n", "", `line 4: want one block number, as on the lines before, got "x\x1b"`},
		{"1\n-2\n", "", "line 2: "},
		{"1\n18446744073709551616\n", "", "line 2: "},
		{"1\n2 1 0 0\n", "", "line 2: want one block number"},
		{"2 1 0 0\n1\n", "", "line 2: want four numbers"},
		{"1 2 3 4 5\n", "", "line 1: "},
		{"time,key\n", "", "--column"},
		{"18446744073709551615 2 0 0\n", "", "64 bits"},
		{"1\n" + strings.Repeat("1", 2*maxLineBytes), "", "line 2: longer than"},
		{"time,key\n1,a\n", "kye", `"key"`},
		{"key,Key\n1,a\n", "key", "line 1: two columns"},
		{"1,a\n", "3", "line 1: no column 3"},
		{"1,a\n", "0", "line 1: no column 0"},
		{"title\ntime,key\n1,a\n\n2\n", "key", "line 5: column 2"},
		{"time,key\n1,a,b\n", "key", "line 2: 3 columns"},
		{"time,key\n1,a\n2,\"b\n3,c\n", "key", "line 3: "},
		{"time,key\n1,a\n2,\"b\n" + strings.Repeat("3,c\n", maxLineBytes), "key", "line 3: longer than"},
		{utf16("1\n2\n")[2:], "", "UTF-16 without a byte-order mark"},
		{utf16("1,a\n2,b\n")[2:], "1", "UTF-16 without a byte-order mark"},
		{"PK\x03\x04", "key", "xlsx"},
	} {
		_, err := Read(strings.NewReader(tc.input), Options{Column: tc.column})
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.40q: got error %v, want %q in it", tc.input, err, tc.want)
		}
	}
}

func TestCompression(t *testing.T) {
	var plain bytes.Buffer
	for i := range 1000 {
		fmt.Fprintln(&plain, i*i%97)
	}
	want, err := Read(bytes.NewReader(plain.Bytes()), Options{})
	if err != nil {
		t.Fatal(err)
	}
	for name, open := range map[string]func(io.Writer) (io.WriteCloser, error){
		"gzip": func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriter(w), nil },
		"zstd": func(w io.Writer) (io.WriteCloser, error) { return zstd.NewWriter(w) },
		"xz":   func(w io.Writer) (io.WriteCloser, error) { return xz.NewWriter(w) },
	} {
		t.Run(name, func(t *testing.T) {
			var packed bytes.Buffer
			w, err := open(&packed)
			if err != nil {
				t.Fatal(err)
			}
			if _, err := w.Write(plain.Bytes()); errors.Join(err, w.Close()) != nil {
				t.Fatal("cannot compress")
			}
			got, err := Read(bytes.NewReader(packed.Bytes()), Options{})
			if err != nil || !cmp.Equal(want, got) {
				t.Errorf("differs from the plain trace; error %v", err)
			}
			for cut := 8; cut < packed.Len(); cut += 4 {
				_, err = Read(bytes.NewReader(packed.Bytes()[:cut]), Options{})
				if err == nil || !strings.Contains(err.Error(), name+" data is damaged") {
					t.Errorf("cut to %d of %d bytes: got error %v", cut, packed.Len(), err)
				}
			}
		})
	}
}

func TestLimits(t *testing.T) {
	const hugeRun = "0 4000000000 0 0\n"
	if _, err := Read(strings.NewReader(hugeRun), Options{}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a run past the limit: got error %v", err)
	}
	if got, err := Read(strings.NewReader(hugeRun), Options{Requests: 3}); err != nil || len(got.Requests) != 3 {
		t.Errorf("the start of that run: got %v, error %v", got, err)
	}

	f, err := os.Create(filepath.Join(t.TempDir(), "sparse"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if err := f.Truncate(MaxBytes + 1); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadFile(f, Options{}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a file past the limit: got error %v", err)
	}
}

// Two requests get the same page exactly if they have the same key.
func TestNumberingKeepsIdentity(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pool := rapid.SliceOfN(rapid.Uint64(), 1, 8).Draw(t, "pool")
		keys := rapid.SliceOfN(rapid.SampledFrom(pool), 1, 40).Draw(t, "keys")
		format := rapid.SampledFrom([]struct{ line, column string }{
			{"%d\n", ""}, {"%d 1 0 0\r\n", ""}, {"x;\"%d\"\n", "2"},
		}).Draw(t, "format")
		var input bytes.Buffer
		for _, key := range keys {
			fmt.Fprintf(&input, format.line, key)
		}
		got, err := Read(&input, Options{Column: format.column})
		if err != nil || len(got.Requests) != len(keys) {
			t.Fatalf("got %v, error %v", got, err)
		}
		for i, key := range keys {
			if slices.Index(keys, key) != slices.Index(got.Requests, got.Requests[i]) {
				t.Fatalf("request %d has the wrong page in %v", i, got.Requests)
			}
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add("1\n*\n2\r\n", "")
	f.Add("1 8 0 0\n", "")
	f.Add("sep=;\na;key\n1;\"x\"\n", "key")
	f.Add("1,a\n", "2")
	f.Fuzz(func(t *testing.T, input, column string) {
		got, err := Read(strings.NewReader(input), Options{Column: column, Requests: 1000})
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("the error is not one plain line: %q", err)
			}
		} else if got.Recorded == nil && int(slices.Max(got.Requests)) != got.Pages-1 {
			t.Errorf("%d pages in %v", got.Pages, got.Requests)
		}
	})
}
