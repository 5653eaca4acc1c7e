package main

import (
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
)

func newDetachCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "detach TARGET",
		Short:             "Return a running container to the kernel's own policy",
		Long:              "Remove the policy from TARGET, which keeps its cache.\n\n" + targetHelp,
		Example:           "  sudo cachebpf detach 3f2a9c",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeTarget,
		RunE:              func(cmd *cobra.Command, args []string) error { return runDetach(cmd, args[0]) },
	}
}

func runDetach(cmd *cobra.Command, target string) error {
	manager, match, err := attach.Find(target, warner(cmd))
	if err != nil {
		return err
	}
	if !match.Attached {
		warnf(cmd, "%s has no policy", target)
		return nil
	}
	return manager.Detach(match.ID)
}
