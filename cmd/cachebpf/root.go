package main

import (
	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/version"
)

// buildCommands are those that a build tag adds, for making the packages.
var buildCommands []func() *cobra.Command

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cachebpf",
		Short: "Give each container its own page-cache eviction policy",
		Long: `cachebpf attaches an eBPF eviction policy to a container's memory cgroup.
A container asks for one with the annotation cachebpf.policy.

Exit status: 0 for success, 1 for a failure, 2 for wrong usage.`,
		Example: `  sudo cachebpf install
  cachebpf policies
  docker run --memory 1g --annotation cachebpf.policy=auto IMAGE
  sudo cachebpf status`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("cachebpf {{.Version}}\n")

	root.AddCommand(
		newInstallCommand(), newUninstallCommand(), newDoctorCommand(), newAgentCommand(), newHookCommand(),
		newPoliciesCommand(), newBuildCommand(), newAttachCommand(), newDetachCommand(), newThreadsCommand(),
		newStatusCommand(), newTopCommand(), newFilesCommand(), newMetricsCommand(),
		newRecordCommand(), newSimulateCommand(), newAdviseCommand(),
	)
	for _, newCommand := range buildCommands {
		root.AddCommand(newCommand())
	}
	return root
}
