package install

import (
	"flag"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

const (
	plainDaemon = "{\n\t\"mtu\": 9007199254740993,\n\t\"labels\": [\n\t\t\"é<\"\n\t]\n}\n"
	wiredDaemon = "{\n\t\"mtu\": 9007199254740993,\n\t\"labels\": [\n\t\t\"é<\"\n\t],\n\t\"default-runtime\": \"cachebpf\",\n" +
		"\t\"runtimes\": {\n\t\t\"cachebpf\": {\n\t\t\t\"path\": \"/etc/docker/cachebpf-runc\"\n\t\t}\n\t}\n}\n"
	nvidiaDaemon = `{"default-runtime": "nvidia", "runtimes": {"nvidia": {"path": "nvidia-container-runtime", "runtimeArgs": ["--debug"]}}}`
)

func TestDaemonJSONAsPeopleSaveIt(t *testing.T) {
	utf16 := []byte{0xff, 0xfe}
	for _, r := range plainDaemon {
		utf16 = append(utf16, byte(r), byte(r>>8))
	}
	for _, saved := range []string{plainDaemon, "\ufeff" + plainDaemon, strings.ReplaceAll(plainDaemon, "\n", "\r\n\r\n"), strings.ReplaceAll(plainDaemon, "\n", "\r"), string(utf16)} {
		img := newImage(t)
		img.write(daemonJSON, saved)
		img.install("docker")
		img.wantFile(daemonJSON, wiredDaemon)
		img.uninstall()
		img.wantFile(daemonJSON, saved)
	}
}

func TestDaemonJSONRefusals(t *testing.T) {
	for content, words := range map[string]string{
		"{\n\"debug\": true,\n}":           "line 3",
		"{\x00}\x00":                       "daemon.json: it has zero bytes",
		`[]`:                               "not a JSON object",
		`{"runtimes": 1}`:                  "runtimes: not a JSON object",
		`{"runtimes": {}, "runtimes": {}}`: "twice",
		`{"Default-Runtime": "runc"}`:      "spell",
		`{"default-runtime": 1}`:           "not a string",
		`{"default-runtime": "crun"}`:      "not among the runtimes",
		"{\n\"labels\": [\"Z\xfcrich\"]}":  "line 2 is not UTF-8",
		`{"default-runtime": "k", "runtimes": {"k": {"runtimeType": "io.kata.v2"}}}`: "no plain path",
		strings.Repeat(" ", maxConfigSize) + "{}":                                    "limit",
	} {
		img := newImage(t)
		img.write(daemonJSON, content)
		img.wantRefusal(words, "podman", "docker")
		img.uninstall()
	}
}

func TestUninstallNamesARecordThatItCannotDecode(t *testing.T) {
	img := newImage(t)
	img.write(daemonJSON, plainDaemon)
	img.install("docker")
	img.write(dockerRecord, toJSON(record{recordVersion, true, []byte("{\x00}\x00")}))
	if err := img.Uninstall(t.Context(), nil, Options{Out: io.Discard}); err == nil || !strings.Contains(err.Error(), "delete "+dockerRecord) {
		t.Errorf("got %v", err)
	}
	img.must(os.Remove(img.path(dockerRecord)))
	img.uninstall()
	img.wantFile(daemonJSON, plainDaemon)
}

func TestDaemonJSONKeepsLinkAndMode(t *testing.T) {
	img := newImage(t)
	img.write("/etc/docker/real.json", plainDaemon)
	img.chmod("/etc/docker/real.json", 0o640)
	img.must(os.Symlink("/etc/docker/real.json", img.path(daemonJSON)))
	img.install("docker")
	img.wantFile(daemonJSON, "-> /etc/docker/real.json")
	img.wantFile("/etc/docker/real.json", wiredDaemon)
	if info, err := os.Stat(img.path("/etc/docker/real.json")); err != nil || info.Mode() != 0o640 {
		t.Errorf("stat: %v, %v", info, err)
	}
}

func TestEarlierDefaultIsChainedAndRestored(t *testing.T) {
	img := newImage(t)
	img.write(daemonJSON, nvidiaDaemon)
	img.install("docker")
	img.install("docker")
	config, err := img.readDaemonConfig()
	img.must(err)
	if got := strings.Join(config.entry(dockerRuntime).Args, " "); got != "--cachebpf-runtime=nvidia-container-runtime --debug" {
		t.Errorf("runtimeArgs: %s", got)
	}

	img.write(daemonJSON, string(config.settings.with("debug", toJSON(true))))
	img.uninstall()
	config, err = img.readDaemonConfig()
	img.must(err)
	want, err := parseObject([]byte(nvidiaDaemon))
	img.must(err)
	if !config.settings.equal(want.with("debug", toJSON(true))) {
		t.Errorf("after uninstall: %s", config.text)
	}
}

func TestUninstallKeepsTheRuntimeOfExistingContainers(t *testing.T) {
	const container = "/srv/docker/containers/abc/hostconfig.json"
	img := newImage(t)
	img.write(daemonJSON, `{"data-root": "/srv/docker"}`)
	before := img.files()
	img.install("docker")
	img.write(container, `{"Runtime": "cachebpf"}`)
	img.uninstall()

	config, err := img.readDaemonConfig()
	img.must(err)
	if config.defaultRuntime != "" || config.entry(dockerRuntime).Path != wrapperLink {
		t.Errorf("after uninstall: %s", config.text)
	}
	out, err := exec.CommandContext(t.Context(), "sh", img.path(wrapperLink), "--cachebpf-runtime=echo", "kill", "a  b").Output()
	if err != nil || string(out) != "kill a  b\n" {
		t.Errorf("the stand-in printed %q: %v", out, err)
	}

	img.must(os.Remove(img.path(container)))
	img.uninstall()
	img.wantFiles(before)
}

func TestObjectEditTouchesOneKey(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.MapOf(rapid.String(), rapid.SliceOf(rapid.Int64())).Draw(t, "values")
		key := rapid.SampledFrom([]string{keyDefault, keyRuntimes, dockerRuntime}).Draw(t, "key")
		if rapid.Bool().Draw(t, "present") {
			values[key] = nil
		}
		before, err := parseObject([]byte(toJSON(values)))
		if err != nil {
			t.Fatal(err)
		}
		values[key] = []int64{1}
		want, _ := parseObject([]byte(toJSON(values)))
		got, err := parseObject(before.with(key, "[1]").format(nil))
		if err != nil || !got.equal(want) {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
	})
}

func FuzzDaemonConfig(f *testing.F) {
	f.Add([]byte(plainDaemon))
	f.Add([]byte(nvidiaDaemon))
	f.Fuzz(func(t *testing.T, data []byte) {
		config, err := parseDaemonConfig(configFile{text: data})
		if err != nil {
			return
		}
		if again, err := parseObject(config.settings.format(data)); err != nil || !again.equal(config.settings) {
			t.Errorf("written as %s: %v", again, err)
		}
	})
}
