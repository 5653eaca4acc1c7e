//go:build vm

// Package image runs the script of "make image", with its compile stage.
package image

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.Main(m) }

// With the host's toolchain mounted into it, this stands in for Docker Hub's golang.
const golang = "FROM " + guest.Image + `
ENV PATH=/lent/go/bin:/usr/bin GOMODCACHE=/lent/mod GOCACHE=/lent/cache GOPROXY=off`

// mountImage mounts the entry of the list $0 that is for $1. Podman's --platform would take the host's from a local list.
const mountImage = `digest=$(podman manifest inspect "$0" | jq -r --arg arch "$1" '.manifests[] | select(.platform.architecture == $arch).digest')
podman image mount "$(podman images --digests --format '{{.ID}} {{.Digest}}' | grep -F "$digest" | cut -d ' ' -f 1)"`

func TestImage(t *testing.T) {
	t.Chdir(job.Repo)
	standIn := exec.Command("podman", "build", "--network=none", "--tag=docker.io/library/golang:1.26", "--file=-", t.TempDir())
	standIn.Stdin = strings.NewReader(golang)
	guest.Output(t, standIn)
	const image = "localhost/cachebpf:test"
	guest.Run(t, "env", "IMAGE="+image, "VERSION=v1.2.3", "BUILD_FLAGS=--network=none --layers=false --volume="+job.Files+":/lent", "packaging/image.sh")

	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		dir := filepath.Join(guest.Run(t, "bash", "-euo", "pipefail", "-c", mountImage, image, arch), "usr/bin")
		programs, err := os.ReadDir(dir)
		if err != nil || len(programs) != 3 {
			t.Fatalf("%s has the programs %v: %v", arch, programs, err)
		}
		for _, program := range programs {
			file, err := elf.Open(filepath.Join(dir, program.Name()))
			guest.Must(t, err)
			if file.Machine != machine || file.Section(".interp") != nil {
				t.Errorf("%s is for %v, want a static program for %s", program.Name(), file.Machine, arch)
			}
			guest.Must(t, file.Close())
		}
	}
	if got := guest.Run(t, "podman", "run", "--rm", "--network=none", image, "--version"); got != "cachebpf v1.2.3" {
		t.Errorf("the image's version is %q", got)
	}
}
