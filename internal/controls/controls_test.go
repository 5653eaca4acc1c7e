package controls

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/hook/inject"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

func parse(t rapid.TB, s Settings) Controls {
	t.Helper()
	c, err := s.Parse()
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestSizesAsPeopleWriteThem(t *testing.T) {
	for value, want := range map[string]uint64{
		"512m": 512 << 20, "512M": 512 << 20, "512Mi": 512 << 20, "512MiB": 512 << 20, " 512 mb ": 512 << 20, "1.5Gi": 3 << 29,
		"2g": 2 << 30, "1048576": 1 << 20, "129e6": 129e6, "25%": 2 << 30, "12.5 %": 1 << 30, "0.01%": 1 << 20, "100%": 8 << 30, "None": 0,
	} {
		if got := parse(t, Settings{MaxCache: value}).Cap.Under(8 << 30); got != want {
			t.Errorf("%q is %d, want %d", value, got, want)
		}
	}
}

func TestDurationsAsPeopleWriteThem(t *testing.T) {
	for value, want := range map[string]time.Duration{"10s": 10 * time.Second, "1H30M": 90 * time.Minute, "1.5d": 36 * time.Hour, "30d": maxIdle} {
		if got := parse(t, Settings{MaxIdle: value}).MaxIdle; got != want {
			t.Errorf("%q is %s, want %s", value, got, want)
		}
	}
}

func TestRefusalsNameTheFix(t *testing.T) {
	for _, c := range []struct {
		name, want string
		values     []string
	}{
		{MaxCache, "such as 512m", []string{"", "lots", "64", "0", "-1g", "2Pi", "1e30", "NaN", "Inf", "5i", "512mm"}},
		{MaxCache, "from 0.01% to 100%", []string{"0%", "101%", "-5%", "NaN%", "%"}},
		{MaxIdle, "from 1s to 30d", []string{"", "10", "999ms", "31d", "-5s", "1e300d", "NaNd", "d", "soon"}},
		{Keep, "give patterns", []string{"", " , "}},
		{Keep, "not closed", []string{"/a/[b", "/a/{b,c", `/a\`}},
		{Drop, "write the path from /", []string{"../etc/*", "/a/../b", "./x"}},
		{Drop, "control characters", []string{"/a\x00b", "/a\nb", "/a\xff"}},
		{Drop, "more than 32 patterns", []string{strings.Repeat("a,", 33)}},
		{Drop, "longer than 256 bytes", []string{strings.Repeat("a", 257)}},
		{Drop, "limit of 1000 bytes", []string{strings.Repeat("a", 1<<20)}},
		{Drop, "write several patterns", []string{"/**/a/**/b/**/c/**", "{a,b}{a,b}{a,b}", "{" + strings.Repeat("a,", 16) + "}"}},
		{"max_cache", `did you mean "max-cache"`, []string{"1g"}},
	} {
		for _, value := range c.values {
			if _, err := (Settings{c.name: value}).Parse(); err == nil || !strings.Contains(err.Error(), c.want) || len(err.Error()) > 400 {
				t.Errorf("%s=%.40q: got %.400v, want %q", c.name, value, err, c.want)
			}
		}
	}
}

func TestPatterns(t *testing.T) {
	for pattern, c := range map[string]struct{ matches, misses []string }{
		"/data/index/**":   {[]string{"/data/index/a", "/data/index/a/b"}, []string{"/data/index2/a", "/x/data/index/a"}},
		"/data/index":      {[]string{"/data/index", "/data/index/a/b"}, []string{"/data/index2"}},
		"//data/*/":        {[]string{"/data/a/b/c"}, []string{"/other/a/b"}},
		"/data/*":          {[]string{"/data/a", "/data/.hidden"}, []string{"/data/a/b"}},
		"/":                {[]string{"/a", "/a/b"}, nil},
		"*.wal":            {[]string{"/a.wal", "/x/y/a.wal", "/x/\xff\n.wal"}, []string{"/a.wal/b", "/a.WAL"}},
		"pg_wal/*":         {[]string{"/pg_wal/1", "/var/lib/pg_wal/1"}, []string{"/xpg_wal/1"}},
		"*.{idx,tip}, a.b": {[]string{"/x/a.idx", "/a.tip", "/x/a.b"}, []string{"/a.doc"}},
		`/a\,b\*`:          {[]string{"/a,b*"}, []string{"/a,bc"}},
	} {
		rules := parse(t, Settings{Keep: pattern}).Rules
		for _, path := range slices.Concat(c.matches, c.misses) {
			if rule, _ := rules.Match([]string{path}); (rule != nil) != slices.Contains(c.matches, path) {
				t.Errorf("%s on %q gave %v", pattern, path, rule)
			}
		}
	}
}

func TestKeepWinsUnderAnyPath(t *testing.T) {
	rules := parse(t, Settings{Drop: "/a/**,/c/**", Keep: "/b/**"}).Rules
	rule, matched := rules.Match([]string{"/a/x", "/b/x"})
	if unmatched := rules.Unmatched(matched); fmt.Sprint(rule) != "keep=/b/**" || !slices.Equal(unmatched, []string{"drop=/c/**"}) {
		t.Errorf("got %v, and %q unmatched", rule, unmatched)
	}
}

func TestAnyFolderCanBeNamed(t *testing.T) {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "]", `\]`, "{", `\{`, "}", `\}`, ",", `\,`)
	rapid.Check(t, func(t *rapid.T) {
		dir := "/" + rapid.StringMatching(`[a-zé*?,\[\]\\ ]{0,5}[a-z{}]`).Draw(t, "name")
		rules := parse(t, Settings{Drop: "/other, " + escape.Replace(dir) + "/**,"}).Rules
		_, inside := rules.Match([]string{dir + "/file"})
		_, outside := rules.Match([]string{dir + "-/file"})
		if inside != 2 || outside != 0 {
			t.Fatalf("got %b and %b from %q", inside, outside, rules)
		}
	})
}

func TestLaterSettingsGoOverEarlierOnes(t *testing.T) {
	earlier := Settings{MaxCache: "1g", Keep: "a", Drop: "b"}
	got := Settings{MaxCache: " NONE", Keep: "c"}.Over(earlier)
	if !maps.Equal(got, Settings{Keep: "c", Drop: "b"}) || len(earlier) != 3 || (Settings{Keep: Off}).Over(nil) != nil {
		t.Errorf("got %v from %v", got, earlier)
	}
}

// inject cannot import this package, and has its own list.
func TestEachControlHasAnAnnotation(t *testing.T) {
	for _, name := range Names {
		if !inject.IsControl(inject.KeyPrefix + name) {
			t.Errorf("%s has none", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("*.{a,b},/c/**", "/c/d")
	f.Add("25%", "/")
	f.Add("0", "/")
	f.Fuzz(func(t *testing.T, value, path string) {
		for _, name := range Names {
			c, err := Settings{name: value}.Parse()
			if c.Rules.Match([]string{path}); err == nil && !isOff(value) && !c.Drop() && !c.Rules.Has(Keep) && !c.Readahead.IsSet() {
				t.Errorf("%s=%q was taken, and does nothing", name, value)
			}
			if c.Cap.IsSet() && c.Cap.Under(1<<40) < minCap || c.MaxIdle > maxIdle || len(c.Rules) > maxPatterns {
				t.Errorf("%s=%q is past its limit: %+v", name, value, c)
			}
		}
	})
}
