package install

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
)

const (
	mainProgram    = "cachebpf"
	wrapperProgram = "cachebpf-runc"
	pluginProgram  = "cachebpf-nri"

	// copyDir takes programs that were built where root should not run them from.
	copyDir = "/usr/local/bin"
	// spareCopyDir takes them where copyDir is read-only.
	spareCopyDir = "/opt/cachebpf/bin"
)

// plainPath matches paths that need no quoting in a unit file, nor in the shell
// script that Docker makes of a runtime with arguments.
var plainPath = regexp.MustCompile(`^[\w./+=:,@-]+$`)

// placePrograms returns the directory from which the runtimes are to run the
// programs, and plans to copy them there if Source will not do.
func (p *plan) placePrograms(programs []string) (string, error) {
	h := p.host
	for _, name := range programs {
		if _, err := os.Stat(filepath.Join(h.Source, name)); err != nil {
			return "", fmt.Errorf("%s is not beside cachebpf in %s: install all programs, with 'go install ./cmd/...' in the clone", name, h.Source)
		}
	}
	reason := h.Source + " is outside " + h.Root
	if dir, err := filepath.Rel(h.Root, h.Source); err == nil && filepath.IsLocal(dir) {
		dir = filepath.Join("/", dir)
		if reason = h.unfit(dir, programs); reason == "" {
			return dir, nil
		}
	}
	dir := copyDir
	if h.readOnly(dir) {
		dir = spareCopyDir
	}
	if problem := h.replaceable(dir); problem != "" {
		return "", fmt.Errorf("root must not run programs that others can replace, but %s, and %s: make %s root's alone, or install the package", reason, problem, dir)
	}
	before := len(p.changes)
	for _, name := range []string{mainProgram, wrapperProgram, pluginProgram} {
		data, err := os.ReadFile(filepath.Join(h.Source, name))
		if os.IsNotExist(err) {
			continue // Not needed now, or it would have been missed above.
		}
		if err != nil {
			return "", err
		}
		p.add(change{name: filepath.Join(dir, name), data: data, mode: 0o755})
	}
	if len(p.changes) > before {
		p.notef("The runtimes get copies of the programs, because %s. Run install again after each update.", reason)
	}
	return dir, nil
}

// unfit says why the programs cannot be used where they are.
func (h *Host) unfit(dir string, programs []string) string {
	for _, name := range programs {
		if problem := h.replaceable(filepath.Join(dir, name)); problem != "" {
			return problem
		}
	}
	if !plainPath.MatchString(dir) {
		return fmt.Sprintf("the path %q would need quoting", dir)
	}
	return ""
}

// replaceable says how someone other than root could put another file at name.
func (h *Host) replaceable(name string) (problem string) {
	owner := 0
	if !h.live() {
		owner = os.Geteuid() // Images are often built without root.
	}
	h.resolve(name, func(name string, info fs.FileInfo) {
		stat, ok := info.Sys().(*syscall.Stat_t)
		switch {
		case problem != "" || !ok || info.Mode()&fs.ModeSymlink != 0:
		case int(stat.Uid) != owner:
			problem = fmt.Sprintf("%s belongs to user %d", name, stat.Uid)
		case info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && stat.Gid != 0:
			problem = "others can write to " + name
		}
	})
	return problem
}

// checkProgram tells whether a runtime can, and should, run the file.
func (h *Host) checkProgram(name string) error {
	if !h.executable(name) {
		return fmt.Errorf("%s is missing", h.resolve(name, nil))
	}
	if problem := h.replaceable(name); problem != "" {
		return fmt.Errorf("root runs %s, but %s", name, problem)
	}
	return nil
}
