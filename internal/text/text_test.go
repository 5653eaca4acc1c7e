package text

import (
	"crypto/rand"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

func TestDecodeUndoesHowAFileWasSaved(t *testing.T) {
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	}
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.StringMatching(`[a-z#é漢😀 \n]*`).Draw(t, "text")
		saved := strings.ReplaceAll(want, "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "line end"))
		saved, err := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().String(saved)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Decode([]byte(saved)); err != nil || string(got) != want {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
		if got, err := io.ReadAll(iotest.OneByteReader(NewReader(strings.NewReader(saved)))); err != nil || string(got) != want {
			t.Fatalf("a byte at a time: got %q, %v; want %q", got, err, want)
		}
	})
}

func TestUTF16WithoutAMarkIsRefused(t *testing.T) {
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, content := range []string{"1", "engine = 'auto'\r\n", "漢字\n"} {
			saved, err := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(content)
			path := filepath.Join(t.TempDir(), "saved")
			if err := errors.Join(err, os.WriteFile(path, []byte(saved), 0o644)); err != nil {
				t.Fatal(err)
			}
			if got, err := ReadFile(path, 1024); !errors.Is(err, ErrZeroBytes) || !strings.Contains(err.Error(), path) {
				t.Errorf("%q: got %q, %v", saved, got, err)
			}
		}
	}
}

func TestALateZeroByteIsLeftToTheParser(t *testing.T) {
	want := strings.Repeat("a", headBytes) + "\x00"
	if got, err := Decode([]byte(want)); err != nil || string(got) != want {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestReadAllStopsAtTheLimit(t *testing.T) {
	if got, err := ReadAll(strings.NewReader("1234"), 4); err != nil || string(got) != "1234" {
		t.Errorf("at the limit: got %q, %v", got, err)
	}
	if _, err := ReadAll(rand.Reader, 1024); !errors.Is(err, ErrTooLarge) || !strings.Contains(err.Error(), "1KiB") {
		t.Errorf("endless input: got %v", err)
	}
}

func TestEscape(t *testing.T) {
	for in, want := range map[string]string{
		`naïve "web" \ 漢`: `naïve "web" \ 漢`,
		"a\x1b[2Jb\n\tc":  `a\x1b[2Jb\n\tc`,
		"\xff\u202e":      `\xff\u202e`,
	} {
		if got := Escape(in); got != want {
			t.Errorf("Escape(%q) = %s, want %s", in, got, want)
		}
	}
}

func FuzzEscape(f *testing.F) {
	f.Add("a\x1b\xff\u009b")
	f.Fuzz(func(t *testing.T, in string) {
		got := Escape(in)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("Escape(%q) = %q", in, got)
		}
	})
}
