package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

func newBuildCommand() *cobra.Command {
	var clang, output string
	cmd := &cobra.Command{
		Use:   "build FILE.bpf.c",
		Short: "Compile and verify a custom policy for every engine",
		Long: `Compiles a policy into one file, NAME` + bpf.Extension + `, that runs on both engines and in
the simulator. It needs only clang: the SDK is built in. As root, it also has the
running kernel verify the result, and shows a rejection at its source line.

A policy in ` + policies.Dir + ` joins the catalogue under its file's name.`,
		Example: `  sudo cachebpf build clock.bpf.c
  sudo cachebpf build clock.bpf.c -o ` + policies.Dir + `/`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return build(cmd, clang, args[0], output)
		},
	}
	cmd.Flags().StringVar(&clang, "clang", "", "the `compiler` (default: clang, or the newest clang-N in PATH)")
	cmd.Flags().StringVarP(&output, "output", "o", ".", "the "+bpf.Extension+" `file` to write, or its directory")
	return cmd
}

func build(cmd *cobra.Command, clang, source, output string) error {
	base, isC := strings.CutSuffix(filepath.Base(source), ".c")
	if !isC {
		return usageErrorf("%s is not C source: give a file such as clock.bpf.c", source)
	}
	if !strings.HasSuffix(output, bpf.Extension) {
		if info, err := os.Stat(output); !strings.HasSuffix(output, "/") && (err != nil || !info.IsDir()) {
			return usageErrorf("--output %s: end a file's name in %s, and a new directory's in /", output, bpf.Extension)
		}
		output = filepath.Join(output, strings.TrimSuffix(base, ".bpf")+bpf.Extension)
	}
	name := strings.TrimSuffix(filepath.Base(output), bpf.Extension)
	if err := policies.CheckName(name); err != nil {
		if filepath.Dir(output) == policies.Dir {
			return err
		}
		cmd.PrintErrf("Rename the result before you install it: %v\n", err)
	}

	compiled, err := bpf.Compile(cmd.Context(), clang, source)
	if err != nil {
		return err
	}
	policy, err := bpf.Parse(name, compiled)
	if err != nil {
		return err
	}
	if err := verify(cmd, policy); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(output), 0o755); err != nil {
		return err
	}
	// A container that starts meanwhile gets the old policy or the new, never a part.
	if err := renameio.WriteFile(output, compiled, 0o644, renameio.WithStaticPermissions(0o644)); err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), output)
	return err
}

func verify(cmd *cobra.Command, policy *bpf.Policy) error {
	for _, target := range []bpf.Target{bpf.Portable, bpf.Kernel} {
		switch err := policy.Verify(target); {
		case err == nil:
			cmd.PrintErrf("%s engine: compiled and verified\n", target)
		case errors.Is(err, bpf.ErrPrivilege), errors.Is(err, bpf.ErrNoKernelEngine):
			cmd.PrintErrf("%s engine: compiled, but not verified: %v\n", target, err)
		default:
			return err
		}
	}
	return nil
}
