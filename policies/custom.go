package policies

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/text"
)

// ErrUntrusted marks a custom policy that someone other than root could have written.
var ErrUntrusted = errors.New("refused")

// customDir is a directory of custom policies. Anyone who can start a container
// can have root load them into the kernel, so only root may be able to change them.
type customDir struct {
	path string
	// owner is trusted as root is. Only tests set it.
	owner uint32
}

func (d customDir) load(name string) (*bpf.Policy, error) {
	path, err := d.trustedPath(name + bpf.Extension)
	if err != nil {
		return nil, fmt.Errorf("policy %s: %w", name, err)
	}
	return ReadFile(path)
}

func (d customDir) trustedPath(name string) (string, error) {
	dir, err := filepath.EvalSymlinks(d.path)
	if err != nil {
		return "", err
	}
	if err := d.checkParents(dir); err != nil {
		return "", err
	}
	// Nobody else can change the directory now, so the file stays the one that is checked.
	path := filepath.Join(dir, name)
	info, err := os.Lstat(path)
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%w: %s is not a regular file; copy the policy there", ErrUntrusted, path)
	}
	return path, d.checkWriters(path, info, false)
}

// checkParents checks dir and all above it: whoever can write one can replace the rest.
func (d customDir) checkParents(dir string) error {
	for path := dir; ; path = filepath.Dir(path) {
		info, err := os.Lstat(path)
		if err != nil {
			return err
		}
		// In a sticky directory, others can add entries but cannot replace root's.
		shared := path != dir && info.Mode()&fs.ModeSticky != 0
		if err := d.checkWriters(path, info, shared); err != nil || path == filepath.Dir(path) {
			return err
		}
	}
}

// checkWriters covers ACLs too, whose mask shows in the group's bits.
func (d customDir) checkWriters(path string, info fs.FileInfo, shared bool) error {
	if uid := info.Sys().(*syscall.Stat_t).Uid; uid != 0 && uid != d.owner {
		return fmt.Errorf("%w: %s belongs to user %d, not to root; check it, then run `chown root` on it", ErrUntrusted, path, uid)
	}
	if info.Mode()&0o022 != 0 && !shared {
		return fmt.Errorf("%w: %s is writable by others than root; check it, then run `chmod go-w` on it", ErrUntrusted, path)
	}
	return nil
}

// ReadFile reads a compiled policy from outside the catalogue, whoever owns it.
// The path must come from the user who runs this process, never from a container.
func ReadFile(path string) (*bpf.Policy, error) {
	compiled, err := text.ReadRaw(path, bpf.MaxSize)
	if err != nil {
		return nil, err
	}
	return bpf.Parse(strings.TrimSuffix(filepath.Base(path), bpf.Extension), compiled)
}
