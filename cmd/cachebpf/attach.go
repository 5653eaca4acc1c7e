package main

import (
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
)

func newAttachCommand() *cobra.Command {
	var assignments []string
	cmd := &cobra.Command{
		Use:   "attach TARGET POLICY",
		Short: "Give a running container a policy, or switch its policy",
		Long: `Put POLICY in force on TARGET, without dropping its cache. If the new policy fails
to load, the old one stays. The policy lasts until the container stops or the
cgroup is removed; a restarted container gets what its annotations ask for.

` + targetHelp,
		Example: `  sudo cachebpf attach 3f2a9c auto
  sudo cachebpf attach search mru --param skip=64
  sudo cachebpf attach /system.slice/backup.service fifo`,
		Args: cobra.ExactArgs(2),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return policies.Names(), cobra.ShellCompDirectiveNoFileComp
			}
			return completeTarget(cmd, args, typed)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			params, err := parseAssignments("--param", assignments)
			if err != nil {
				return err
			}
			if inject.Is(args[1], inject.NoPolicy) {
				return runDetach(cmd, args[0])
			}
			return runAttach(cmd, args[0], args[1], params)
		},
	}
	cmd.Flags().StringArrayVarP(&assignments, "param", "p", nil, "set the policy's parameter `NAME=VALUE` (repeatable)")
	return cmd
}

func runAttach(cmd *cobra.Command, target, policy string, params map[string]string) error {
	manager, match, err := openTarget(cmd, target)
	if err != nil {
		return err
	}
	id, err := manager.Attach(match.Target, policy, params)
	if err != nil {
		return err
	}
	if !match.Attached {
		if err := startWatcher(id); err != nil {
			warnf(cmd, "after %s stops, its policy stays loaded until cachebpf next runs: %v", target, err)
		}
	}
	if stats, err := manager.Stats(id); err == nil && stats.State != engine.Active {
		warnf(cmd, "%s is %s: %s", policy, stats.State, stats.Reason)
	}
	return nil
}

// startWatcher leaves a process behind that detaches the policy after the stop,
// since no poststop hook will. It goes into the root cgroup: in the caller's, it
// would die with a login session, or keep the very cgroup that it watches alive.
func startWatcher(id string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	root, err := os.Open(cgroup.Root)
	if err != nil {
		return err
	}
	defer root.Close()
	// The root of a cgroup namespace may take no processes.
	for _, inRoot := range []bool{true, false} {
		watcher := exec.Command(self, "detach", "--"+afterStopFlag, id) //nolint:noctx // It must outlive this process.
		watcher.Dir = "/"
		watcher.SysProcAttr = &syscall.SysProcAttr{Setsid: true, UseCgroupFD: inRoot, CgroupFD: int(root.Fd())}
		if err = watcher.Start(); err == nil {
			return watcher.Process.Release()
		}
	}
	return err
}
