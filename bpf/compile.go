package bpf

import (
	"archive/zip"
	"bytes"
	"context"
	"embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

//go:embed include
var sdk embed.FS

// Compile builds the policy in the C file source for every Target, with the
// SDK that this package carries. An empty clang means the one in PATH. The
// result depends on neither the time nor the file's directory.
func Compile(ctx context.Context, clang, source string) ([]byte, error) {
	if _, err := os.Stat(source); err != nil {
		return nil, err
	}
	clang, err := findClang(clang)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "cachebpf-sdk-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	if err := os.CopyFS(dir, sdk); err != nil {
		return nil, fmt.Errorf("unpack the SDK: %w", err)
	}

	var compiled bytes.Buffer
	archive := zip.NewWriter(&compiled)
	for _, target := range []Target{Kernel, Portable} {
		object, err := archive.Create(target.fileName())
		if err != nil {
			return nil, err
		}
		var diagnostics bytes.Buffer
		cmd := exec.CommandContext(ctx, clang, clangArgs(target, dir, filepath.Base(source))...)
		cmd.Dir, cmd.Stdout, cmd.Stderr = filepath.Dir(source), object, &diagnostics
		if err := cmd.Run(); err != nil {
			return nil, fmt.Errorf("compile %s: %w\n%s", source, err, bytes.TrimSpace(diagnostics.Bytes()))
		}
	}
	if err := archive.Close(); err != nil {
		return nil, err
	}
	return compiled.Bytes(), nil
}

// The versions of clang that distributions install as clang-N.
const oldestClang, newestClang = 14, 40

// findClang returns an absolute path, since clang runs in the source's directory.
func findClang(name string) (string, error) {
	names := []string{name}
	if name == "" {
		names[0] = "clang"
		for version := newestClang; version >= oldestClang; version-- {
			names = append(names, fmt.Sprint("clang-", version))
		}
	}
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", fmt.Errorf("%s was not found: install clang, as with `apt install clang`", names[0])
}

func clangArgs(target Target, sdkDir, source string) []string {
	args := []string{
		"-target", "bpfel", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-nostdinc",
		"-I", filepath.Join(sdkDir, "include"),
		"-fdebug-compilation-dir=.", "-fdebug-prefix-map=" + sdkDir + "=.",
		"-c", "./" + source, "-o", "-",
	}
	if target == Kernel {
		args = append(args, "-D__CACHEBPF_KERNEL")
	}
	return args
}
