package main

import (
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/agent"
)

func newAgentCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "agent",
		Short: "Run the portable engine, auto and the estimates (started by systemd)",
		Long: `Run the policies of all containers that use the portable engine and, on both
engines, steer auto and estimate each policy's saving. cachebpf install has systemd
start it on demand. Attachments outlive it: while it is down, the portable engine's
containers are under the kernel's own policy.`,
		Example: "  sudo cachebpf agent",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := untilInterrupted(cmd)
			defer stop()
			return agent.Run(ctx)
		},
	}
}
