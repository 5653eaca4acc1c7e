// Package install wires cachebpf into a host's container runtimes, checks that
// wiring, and takes it out again.
package install

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/text"
)

// maxConfigSize is far above any runtime's real config.
const maxConfigSize = 1 << 20

// Host is the system to wire. All paths in this package are as that system
// sees them; only path turns them into ones that this process can open.
type Host struct {
	// Root is "/", or the directory of a system that is not running.
	Root string
	// Source is the directory with the programs to install, as this process sees it.
	Source string
}

// NewHost returns the system under root, to be wired to the running program.
func NewHost(root string) (*Host, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	if root, err = filepath.Abs(root); err == nil {
		root, err = filepath.EvalSymlinks(root)
	}
	if err != nil {
		return nil, fmt.Errorf("bad root directory: %w", err)
	}
	return &Host{Root: root, Source: filepath.Dir(self)}, nil
}

// live tells whether the host is the running system, whose services can be reached.
func (h *Host) live() bool { return h.Root == "/" }

// path follows the symbolic links among name's directories inside Root.
func (h *Host) path(name string) string {
	return filepath.Join(h.Root, h.resolve(filepath.Dir(name), nil), filepath.Base(name))
}

// resolve follows all symbolic links in name without leaving Root, and calls
// visit for each file on the way. The end of name need not exist.
func (h *Host) resolve(name string, visit func(string, fs.FileInfo)) string {
	const maxLinks = 40
	done, todo := "/", strings.Split(name, "/")
	for links := 0; len(todo) > 0; {
		next := filepath.Join(done, todo[0])
		todo = todo[1:]
		if info, err := os.Lstat(filepath.Join(h.Root, next)); err == nil && visit != nil {
			visit(next, info)
		}
		target, err := os.Readlink(filepath.Join(h.Root, next))
		if err != nil || links == maxLinks {
			done = next
			continue
		}
		links++
		if filepath.IsAbs(target) {
			done = "/"
		}
		todo = append(strings.Split(target, "/"), todo...)
	}
	return done
}

// exists is also true of a link that leads nowhere.
func (h *Host) exists(name string) bool {
	_, err := os.Lstat(h.path(name))
	return err == nil
}

// configFile is a file that belongs to someone else.
type configFile struct {
	// name is the file itself, not a link to it.
	name   string
	exists bool
	// raw is as it was saved, and text is clean UTF-8.
	raw, text []byte
}

func decodeFile(name string, raw []byte) (configFile, error) {
	decoded, err := text.Decode(raw)
	if err != nil {
		return configFile{}, fmt.Errorf("%s: %w", name, err)
	}
	return configFile{name: name, exists: true, raw: raw, text: decoded}, nil
}

// read takes a missing file for an empty one.
func (h *Host) read(name string) (configFile, error) { return h.readLimited(name, maxConfigSize) }

func (h *Host) readLimited(name string, limit int64) (configFile, error) {
	name = h.resolve(name, nil)
	raw, err := text.ReadRaw(h.path(name), limit)
	if errors.Is(err, fs.ErrNotExist) {
		return configFile{name: name}, nil
	}
	if err != nil {
		return configFile{}, err
	}
	return decodeFile(name, raw)
}

// glob returns the matches of pattern in order.
func (h *Host) glob(pattern string) []string {
	matches, _ := fs.Glob(os.DirFS(h.Root), strings.TrimPrefix(filepath.Clean(pattern), "/")) // A bad pattern matches nothing.
	for i, match := range matches {
		matches[i] = "/" + match
	}
	return matches
}

// findProgram looks in the system's directories first: sudo and package
// managers set a PATH of their own.
func (h *Host) findProgram(name string) string {
	dirs := []string{"/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin", "/opt/bin", "/opt/rke2/bin"}
	if h.live() {
		dirs = append(dirs, filepath.SplitList(os.Getenv("PATH"))...)
	}
	for _, dir := range dirs {
		if path := filepath.Join(dir, name); filepath.IsAbs(dir) && h.executable(path) {
			return path
		}
	}
	return ""
}

func (h *Host) executable(name string) bool {
	info, err := os.Stat(h.path(h.resolve(name, nil)))
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

// readOnly tells whether name is, or would be, on a read-only mount.
func (h *Host) readOnly(name string) bool {
	for name = h.resolve(name, nil); name != "/" && !h.exists(name); {
		name = filepath.Dir(name)
	}
	var mount unix.Statfs_t
	return unix.Statfs(h.path(name), &mount) == nil && mount.Flags&unix.ST_RDONLY != 0
}

// systemdRuns is the test of sd_booted(3).
func (h *Host) systemdRuns() bool { return h.live() && h.exists("/run/systemd/system") }

func systemctl(ctx context.Context, args ...string) error {
	out, err := exec.CommandContext(ctx, "systemctl", args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(out))
	}
	return nil
}
