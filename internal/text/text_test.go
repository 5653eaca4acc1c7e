package text

import (
	"crypto/rand"
	"errors"
	"flag"
	"strconv"
	"strings"
	"testing"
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
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.StringMatching(`[a-z#]{2}[a-zé漢😀 \n]*`).Draw(t, "text")
		saved := strings.ReplaceAll(want, "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "line end"))
		saved, err := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().String(saved)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Decode([]byte(saved)); err != nil || string(got) != want {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
	})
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
