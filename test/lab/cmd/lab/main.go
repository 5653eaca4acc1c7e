// Command lab is what the Makefile calls to build and run guests.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/test/lab"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("lab: ")
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	// The calling make's variables are not for the kernel's build, and Debian
	// keeps mke2fs off an ordinary user's PATH.
	for _, name := range []string{"MAKEFLAGS", "MAKELEVEL", "MFLAGS"} {
		os.Unsetenv(name)
	}
	os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	l, err := lab.New(ctx)
	if err != nil {
		return err
	}
	root := &cobra.Command{Use: "lab", SilenceUsage: true, SilenceErrors: true}
	root.AddCommand(vmCommand(l), testCommand(l), execCommand(l), installCommand(l), toolCommand(l),
		prepareCommand(l), kernelDebCommand(l))
	return root.ExecuteContext(ctx)
}

func vmCommand(l *lab.Lab) *cobra.Command {
	var g lab.Guest
	var script string
	cmd := &cobra.Command{
		Use: "vm", Short: "Run a script or a shell in a guest", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return l.RunScript(cmd.Context(), g, script, os.Stdout)
		},
	}
	cmd.Flags().StringVar((*string)(&g.Kernel), "kernel", string(job.Stock), "the kernel to boot")
	cmd.Flags().StringVar((*string)(&g.Kind), "guest", string(job.Full), "full, clean or bare")
	cmd.Flags().StringVar(&script, "run", "", "the script; its directory is copied in")
	cmd.Flags().BoolVar(&g.ICount, "icount", false, "one vCPU, whose clock counts instructions")
	cmd.Flags().BoolVar(&g.Tree, "tree", false, "mount the demo's source tree")
	cmd.Flags().DurationVar(&g.Timeout, "timeout", time.Hour, "the guest's time limit")
	return cmd
}

func testCommand(l *lab.Lab) *cobra.Command {
	var s lab.Selection
	cmd := &cobra.Command{
		Use: "test", Short: "Run the VM tests", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return l.Test(cmd.Context(), s, os.Stdout) },
	}
	cmd.Flags().StringVar(&s.Suite, "suite", "", "only this suite")
	cmd.Flags().StringVar((*string)(&s.Kernel), "kernel", "", "only this kernel")
	cmd.Flags().BoolVar(&s.Short, "short", false, "only the runs that make test has time for")
	cmd.Flags().BoolVar(&s.EveryKernel, "every-kernel", false, "the suites that depend on the kernel, on each stock one")
	cmd.Flags().StringVar(&s.Tests, "run", "", "only the tests that match this regular expression")
	cmd.Flags().StringVar(&s.Benchmarks, "bench", "", "no tests, but the benchmarks that match this regular expression")
	cmd.Flags().DurationVar(&s.StressTime, "stress", 0, "the stress tests in their long form, for about this long")
	cmd.Flags().Uint64Var(&s.Seed, "seed", 1, "the seed of the stress tests")
	cmd.Flags().BoolVar(&s.ICount, "icount", false, "one vCPU, whose clock counts instructions")
	return cmd
}

func execCommand(l *lab.Lab) *cobra.Command {
	var icount bool
	cmd := &cobra.Command{
		Use: "exec SUITE KERNEL BINARY [ARG]...", Short: "Run a test binary in a guest, for go test -exec",
		Args: cobra.MinimumNArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error {
			return l.Exec(cmd.Context(), args[0], job.Kernel(args[1]), icount, args[2:], os.Stdout)
		},
	}
	cmd.Flags().SetInterspersed(false)
	cmd.Flags().BoolVar(&icount, "icount", false, "one vCPU, whose clock counts instructions")
	return cmd
}

func installCommand(l *lab.Lab) *cobra.Command {
	return &cobra.Command{
		Use: "install GROUP...", Short: "Install the host packages that are missing",
		RunE: func(cmd *cobra.Command, args []string) error { return l.Install(cmd.Context(), args...) },
	}
}

func toolCommand(l *lab.Lab) *cobra.Command {
	return &cobra.Command{
		Use: "tool NAME", Short: "Build a pinned tool and print its directory", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := l.Tool(cmd.Context(), args[0])
			if err == nil {
				fmt.Println(dir)
			}
			return err
		},
	}
}

func prepareCommand(l *lab.Lab) *cobra.Command {
	return &cobra.Command{
		Use: "prepare", Short: "Install and build all that the tests need", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return l.Prepare(cmd.Context()) },
	}
}

func kernelDebCommand(l *lab.Lab) *cobra.Command {
	var config string
	cmd := &cobra.Command{
		Use: "kernel-deb", Short: "Package the patched kernel", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return l.KernelDeb(cmd.Context(), config) },
	}
	cmd.Flags().StringVar(&config, "config", "", "the kernel config to start from")
	return cmd
}
