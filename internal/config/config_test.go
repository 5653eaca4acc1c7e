package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/cachebpf/cachebpf/internal/engine"
)

const sample = `# For shared hosts.
engine = "portable"
allowed_policies = ["mru", "S3-FIFO"]

[limits]
max_attachments = 1_000
max_tracked_cache = "2GiB"
max_memory = "300MiB"
`

func load(t *testing.T, content string) (Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestLoad(t *testing.T) {
	want := Config{Engine: "portable", AllowedPolicies: []string{"mru", "S3-FIFO"}, Limits: Limits{1000, 2 << 30, 300 << 20}}
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	if err != nil {
		t.Fatal(err)
	}
	for name, content := range map[string]string{
		"clean":        sample,
		"Notepad":      "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"),
		"UTF-16":       utf16,
		"CR":           strings.ReplaceAll(sample, "\n", "\r"),
		"letter case":  strings.NewReplacer("engine", "Engine", "portable", " Portable", "[limits]", "[LIMITS]").Replace(sample),
		"earlier name": strings.Replace(sample, "max_tracked_cache", "max_cache_size", 1),
		"Docker units": strings.Replace(sample, "2GiB", "2048m", 1),
		"plain bytes":  strings.Replace(sample, `"2GiB"`, "2147483648", 1),
	} {
		if got, err := load(t, content); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestTheBudgetAsAShareOfRAM(t *testing.T) {
	got, err := load(t, "limits.max_memory = '12.5 %'")
	if ram := engine.HostBytes(); err != nil || got.Limits.MaxMemoryBytes != ram/8 || Default().Limits.MaxMemoryBytes != ram/50 {
		t.Errorf("of %d bytes: got %+v, %v, and %+v by default", ram, got, err, Default())
	}
}

func TestWhatIsLeftOutKeepsItsDefault(t *testing.T) {
	if got, err := Load(filepath.Join(t.TempDir(), "absent")); err != nil || !cmp.Equal(got, Default()) {
		t.Errorf("no file: got %+v, %v", got, err)
	}
	want := Default()
	want.Limits.MaxAttachments = 3
	if got, err := load(t, "limits.max_attachments = 3"); err != nil || !cmp.Equal(got, want) {
		t.Errorf("one key: got %+v, %v", got, err)
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for content, want := range map[string]string{
		"\nengin = 'auto'":                 `line 2: unknown key "engin" (did you mean "engine"?)`,
		"[limits]\n\nmax_atachments = 1":   `line 3: unknown key "limits.max_atachments" (did you mean "limits.max_attachments"?)`,
		"[limits]\nengine = 'auto'":        `line 2: unknown key "limits.engine"`,
		"\n[limit]\nmax_attachments = 1":   `line 2: unknown key "limit`,
		"\nengine = 'kernal'":              `line 2: engine: unknown value "kernal" (did you mean "kernel"?)`,
		"\nengine =\u00a0'auto'":           "line 2: TOML takes a no-break space or other unseen character (U+00A0)",
		"engine\u00a0= 'auto'":             "(U+00A0)",
		"\u200bengine = 'auto'":            "(U+200B)",
		"engine = 'auto'\u00a0":            "(U+00A0)",
		"engine = “auto”":                  "line 1: TOML takes U+201C '“' only inside quotes",
		"#\x00\n\x00":                      "UTF-16 without a byte-order mark",
		"\nengine = auto":                  "line 2: ",
		"\nlimits = {max_attachments = 0}": "line 2: limits.max_attachments",
		"\n[engine]\nname = 'auto'":        "line 2: engine",
		"\nengine = 1":                     "line 2: ",
		"\nallowed_policies = 'mru'":       "line 2: allowed_policies: use a list",
		"\nallowed_controls = ['kepe']":    `line 2: allowed_controls: unknown control "kepe"`,
		"[limits]\nmax_cache_size = '1g'\nmax_tracked_cache = '2g'": "line 2: limits.max_cache_size is the earlier name",
		"engine='auto'\nengine='auto'":                              "line 2: ",
		"[limits]\nmax_attachments = 0":                             `line 2: limits.max_attachments: use a whole number`,
		"[limits]\nmax_attachments = 1.5":                           "line 2: ",
		"[limits]\nmax_cache_size = 'lots'":                         `line 2: limits.max_cache_size: use a size`,
		"[limits]\nmax_memory = '0%'":                               `line 2: limits.max_memory: use a size`,
		"[limits]\nmax_memory = '101%'":                             `line 2: limits.max_memory: use a size`,
		"[limits]\nmax_memory = 0.02":                               `line 2: limits.max_memory: use a size`,
		"[limits]\nmax_cache_size = 64":                             `line 2: limits.max_cache_size: use a size`,
		"[limits]\nmax_cache_size = -1":                             `line 2: limits.max_cache_size: use a size`,
		strings.Repeat("#", MaxFileBytes+1):                         "larger than the limit of 64KiB",
	} {
		_, err := load(t, content)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "config.toml") {
			t.Errorf("%.40q: got %v, want %s", content, err, want)
		}
	}
}

func TestAllows(t *testing.T) {
	for content, want := range map[string]bool{
		"":                               true,
		"allowed_policies = []":          false,
		"allowed_policies = ['mru']":     false,
		"allowed_policies = ['S3-FIFO']": true,
	} {
		if cfg, err := load(t, content); err != nil || cfg.Allows("s3fifo") != want {
			t.Errorf("%q: allows s3fifo: %t, %v", content, !want, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add("limits = {max_attachments = 0x10, x = [1]}")
	f.Fuzz(func(t *testing.T, content string) {
		cfg, err := parse([]byte(content))
		if err != nil {
			if strings.HasPrefix(err.Error(), "line 0") {
				t.Errorf("no line in %q", err)
			}
			return
		}
		if cfg.Engine == "" || cfg.Limits.MaxAttachments < 1 || cfg.Limits.MaxTrackedBytes < minSize {
			t.Errorf("accepted %+v", cfg)
		}
	})
}
