package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

func newThreadsCommand() *cobra.Command {
	actions := []string{"add", "del"}
	return &cobra.Command{
		Use:   "threads TARGET add|del TID...",
		Short: "Mark threads by id for a policy that tells threads apart",
		Long: `Add threads to those that the policy's "threads" parameter matches by name, or
remove them again. A TID is the thread's id on the host, as ps -eL shows it there,
not its id inside the container. A switch of policy forgets the marks.

` + targetHelp,
		Example: `  sudo cachebpf threads db add 48211 48212
  sudo cachebpf threads db del 48211`,
		Args: cobra.MinimumNArgs(3),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return actions, cobra.ShellCompDirectiveNoFileComp
			}
			return completeTarget(cmd, args, typed)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			add := args[1] == "add"
			if !add && args[1] != "del" {
				return usageError{suggest.Unknown("action", args[1], actions)}
			}
			var tids []int
			for _, arg := range args[2:] {
				tid, err := strconv.ParseInt(arg, 10, 32)
				if err != nil || tid < 1 {
					return usageErrorf("%.40q is not a thread id; use a number from ps -eL", arg)
				}
				tids = append(tids, int(tid))
			}
			manager, id, err := openAttached(cmd, args[0])
			if err != nil {
				return err
			}
			if err := manager.MarkThreads(id, tids, add); err != nil {
				return fmt.Errorf("mark threads of %s: %w", args[0], err)
			}
			return nil
		},
	}
}
