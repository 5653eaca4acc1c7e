// Package runcwrap stands between Docker and the real OCI runtime.
package runcwrap

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/google/renameio/v2"

	"github.com/cachebpf/cachebpf/hook/inject"
)

// Exec replaces this process with the real runtime, so that descriptors, signals
// and the exit status pass through. It returns only after reporting a failure.
func Exec(args []string) {
	inv := parseArgs(args)
	inv.report(Error, inv.exec())
}

func (inv invocation) exec() error {
	runtime, err := findRuntime(inv.runtime)
	if err != nil {
		return fmt.Errorf("%w; name the real runtime with %s=PATH in the runtimeArgs of Docker's daemon.json", err, RuntimeFlag)
	}
	if inv.bundle != "" {
		if err := inv.editBundle(); err != nil {
			return err
		}
	}
	err = syscall.Exec(runtime, append([]string{runtime}, inv.args...), os.Environ())
	return fmt.Errorf("run %s: %w", runtime, err)
}

func findRuntime(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", err
	}
	runtime, runtimeErr := os.Stat(path)
	self, selfErr := os.Stat("/proc/self/exe")
	if runtimeErr == nil && selfErr == nil && os.SameFile(runtime, self) {
		return "", fmt.Errorf("%s is this wrapper itself", path)
	}
	return path, nil
}

func (inv invocation) editBundle() error {
	path := filepath.Join(inv.bundle, "config.json")
	// A broken bundle is left for the runtime to object to.
	spec, readErr := os.ReadFile(path)
	annotations, parseErr := inject.Annotations(spec)
	if readErr != nil || parseErr != nil || !inject.Wanted(annotations) {
		return nil
	}
	err := addHooks(path, spec)
	if err != nil && inject.Is(annotations[inject.KeyOnError], inject.OnErrorContinue) {
		inv.report(Warning, fmt.Errorf("starting on the kernel's own policy: %w", err))
		return nil
	}
	return err
}

func addHooks(path string, spec []byte) error {
	binary, err := findHook()
	if err != nil {
		return err
	}
	if spec, err = inject.AddHooks(spec, binary); err == nil {
		err = renameio.WriteFile(path, spec, 0o600, renameio.WithTempDir(filepath.Dir(path)))
	}
	if err != nil {
		return fmt.Errorf("add the hook to %s: %w", path, err)
	}
	return nil
}

// findHook prefers the cachebpf that was installed together with this wrapper.
func findHook() (string, error) {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), "cachebpf")); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath("cachebpf")
	if err != nil {
		return "", errors.New("the cachebpf program is neither beside cachebpf-runc nor in PATH; install it again")
	}
	return path, nil
}

func (inv invocation) report(level string, err error) {
	message := "cachebpf-runc: " + err.Error()
	// A warning on standard error would end up in the container's output.
	if level == Error || inv.log.Path == "" {
		fmt.Fprintln(os.Stderr, message)
	}
	inv.log.Append(level, message)
}
