package install

import (
	"strings"
	"testing"
)

var containerdEdits = map[string]struct{ before, after string }{
	"no file": {"", versionLine + nriHeader + addedMark + enableLine},
	"no table": {
		"# Ours.\nversion = 2\n[debug]\n  level = 'info' # Why not.\n",
		"# Ours.\nversion = 2\n[debug]\n  level = 'info' # Why not.\n" + nriHeader + addedMark + enableLine,
	},
	"switched off": {
		"version = 2\n[plugins.'" + nriID + "']\n  disable = true # Was it?\n[other]\n  disable = true\n",
		"version = 2\n[plugins.'" + nriID + "']\n  disable = " + flippedTrue + " # Was it?\n[other]\n  disable = true\n",
	},
	"dotted key": {
		"version = 3\n[plugins]\n'" + nriID + "'.disable = true\n",
		"version = 3\n[plugins]\n'" + nriID + "'.disable = " + flippedTrue + "\n",
	},
	"table without the key": {
		"version = 2\n" + nriHeader + " # NRI\n  socket_path = '/run/x'\n",
		"version = 2\n" + nriHeader + " # NRI\n" + enableLine + "  socket_path = '/run/x'\n",
	},
	"look-alike in a string": {
		"version = 2\nroot = '''\n" + nriHeader + "\ndisable = true\n'''\n",
		"version = 2\nroot = '''\n" + nriHeader + "\ndisable = true\n'''\n" + nriHeader + addedMark + enableLine,
	},
	"on by default": {"version = 3\n", "version = 3\n"},
}

func TestContainerdEdits(t *testing.T) {
	for name, edit := range containerdEdits {
		t.Run(name, func(t *testing.T) {
			img := newImage(t)
			if edit.before != "" {
				img.write(containerdTOML, edit.before)
			}
			before := img.files()
			img.install("containerd")
			img.wantFile(containerdTOML, edit.after)
			img.uninstall()
			img.wantFiles(before)
		})
	}
}

func TestContainerdRefusals(t *testing.T) {
	for content, words := range map[string]string{
		"version = 2\n\n[plugins": "line 3",
		"[plugins.cri]\n":         "version 1",
		"version = 2\n[plugins]\n'" + nriID + "' = {disable = true}": "by hand",
	} {
		img := newImage(t)
		img.write(containerdTOML, content)
		img.wantRefusal(words, "containerd")
	}
}

func TestContainerdImportDecides(t *testing.T) {
	const main = "version = 2\nimports = ['conf.d/*.toml']\n"
	const imported = nriHeader + "\ndisable = true\nplugin_path = '/srv/nri'\n"
	img := newImage(t)
	img.write(containerdTOML, main)
	img.write("/etc/containerd/conf.d/nri.toml", imported)
	before := img.files()
	img.install("containerd")
	img.wantFile(containerdTOML, main)
	img.wantFile("/etc/containerd/conf.d/nri.toml", strings.Replace(imported, "true", flippedTrue, 1))
	img.wantFile("/srv/nri/"+pluginFile, "-> /usr/bin/cachebpf-nri")
	img.uninstall()
	img.wantFiles(before)
}

func TestRestoreKeepsLinesThatLaterSettingsNeed(t *testing.T) {
	got, err := restoreNRI([]byte(containerdEdits["no file"].after + "  socket_path = '/run/x'\n"))
	if want := "version = 2\n" + nriHeader + "\n  socket_path = '/run/x'\n"; err != nil || string(got) != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func FuzzContainerdConfig(f *testing.F) {
	for _, edit := range containerdEdits {
		f.Add([]byte(edit.before))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		edited, err := enableNRI(data)
		if err != nil || strings.Contains(string(data), "cachebpf") {
			return
		}
		restored, err := restoreNRI(edited)
		if err != nil || strings.TrimSpace(string(restored)) != strings.TrimSpace(string(data)) {
			t.Errorf("restored as %q: %v", restored, err)
		}
	})
}
