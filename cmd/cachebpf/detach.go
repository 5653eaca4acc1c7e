package main

import (
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
)

// afterStopFlag makes detach the watcher that attach leaves behind.
const afterStopFlag = "after-stop"

func newDetachCommand() *cobra.Command {
	var afterStop bool
	cmd := &cobra.Command{
		Use:               "detach TARGET",
		Short:             "Return a running container to the kernel's own policy",
		Long:              "Remove the policy from TARGET, which keeps its cache.\n\n" + targetHelp,
		Example:           "  sudo cachebpf detach 3f2a9c",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeTarget,
		RunE: func(cmd *cobra.Command, args []string) error {
			if !afterStop {
				return runDetach(cmd, args[0])
			}
			manager, err := attach.Open()
			if err != nil {
				return err
			}
			return manager.ReleaseWhenStopped(cmd.Context(), args[0])
		},
	}
	cmd.Flags().BoolVar(&afterStop, afterStopFlag, false, "take an attachment's id, and wait until its container has stopped")
	cmd.Flags().Lookup(afterStopFlag).Hidden = true
	return cmd
}

func runDetach(cmd *cobra.Command, target string) error {
	manager, match, err := openTarget(cmd, target)
	if err != nil {
		return err
	}
	if !match.Attached {
		warnf(cmd, "%s has no policy", target)
		return nil
	}
	return manager.Detach(match.ID)
}
