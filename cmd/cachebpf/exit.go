package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/text"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// usageError is wrong usage that only the command itself can detect.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// execute runs the command line, prints its error and returns the exit status.
// Whatever cobra rejects before a command runs is wrong usage.
func execute(root *cobra.Command) int {
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		// Left to itself, cobra prints the help and reports success.
		completion.RunE = func(*cobra.Command, []string) error { return usageErrorf("a subcommand is needed") }
	}
	ran := false
	root.PersistentPreRun = func(cmd *cobra.Command, _ []string) {
		ran = cmd.ValidateRequiredFlags() == nil && cmd.ValidateFlagGroups() == nil // These are all that cobra checks later.
	}

	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	for line := range strings.SplitSeq("cachebpf: "+strings.TrimSpace(err.Error()), "\n") {
		root.PrintErrln(text.Escape(strings.ReplaceAll(line, "\t", "    ")))
	}
	if ran && !errors.As(err, new(usageError)) {
		return exitFailure
	}
	root.PrintErrf("See '%s --help'.\n", cmd.CommandPath())
	return exitUsage
}

// untilInterrupted returns a context that SIGINT and SIGTERM cancel.
func untilInterrupted(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
}
