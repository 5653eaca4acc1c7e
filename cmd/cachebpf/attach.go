package main

import (
	"cmp"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
)

func newAttachCommand() *cobra.Command {
	var assignments []string
	cmd := &cobra.Command{
		Use:   "attach TARGET [POLICY]",
		Short: "Give a running container a policy or cache controls, or change them",
		Long: `Put POLICY in force on TARGET, without dropping its cache. If the new policy fails
to load, the old one stays. The policy lasts until the container stops or the
cgroup is removed; a restarted container gets what its annotations ask for.

A control that is not given stays as it is, and the value "none" removes it. With
a control, POLICY can be left out: TARGET keeps its policy, or else gets auto.

` + targetHelp,
		Example: `  sudo cachebpf attach 3f2a9c auto
  sudo cachebpf attach search mru --param skip=64
  sudo cachebpf attach db --keep '/data/index/**' --drop '*.wal'
  sudo cachebpf attach backup.service --max-cache 64m`,
		Args: cobra.RangeArgs(1, 2),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return policies.Names(), cobra.ShellCompDirectiveNoFileComp
			}
			return completeTarget(cmd, args, typed)
		},
	}
	cmd.Flags().StringArrayVarP(&assignments, "param", "p", nil, "set the policy's parameter `NAME=VALUE` (repeatable)")
	cmd.Flags().StringArray(controls.MaxCache, nil, "hold at most this `SIZE` of page cache, as 512m or 25% of the limit")
	cmd.Flags().StringArray(controls.MaxIdle, nil, "drop pages that go unused for this `DURATION`, as 90s or 1h")
	cmd.Flags().StringArray(controls.Keep, nil, "evict the files that match these `GLOBS` last (repeatable)")
	cmd.Flags().StringArray(controls.Drop, nil, "do not keep the files that match these `GLOBS` (repeatable)")
	cmd.Flags().StringArray(controls.Readahead, nil, "read at most this `SIZE` around or ahead of a miss, or auto (kernel engine)")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var wish attach.Wish
		if wish.Params, err = parseAssignments("--param", assignments); err != nil {
			return err
		}
		if wish.Controls, err = controlFlags(cmd); err != nil {
			return err
		}
		switch {
		case len(args) == 1 && len(wish.Controls) == 0 || len(args) == 2 && args[1] == "":
			return usageErrorf("give a policy, such as %s, or a control, such as --%s", policies.Auto, controls.MaxCache)
		case len(args) == 1:
		case !inject.Is(args[1], inject.NoPolicy):
			wish.Policy = args[1]
		case wish.Controls.Over(nil) == nil:
			return runDetach(cmd, args[0])
		default:
			wish.Policy = policies.Noop
		}
		return runAttach(cmd, args[0], wish)
	}
	return cmd
}

// controlFlags returns the controls that the command has flags for, and that were given.
func controlFlags(cmd *cobra.Command) (controls.Settings, error) {
	settings := controls.Settings{}
	for _, name := range controls.Names {
		switch values, _ := cmd.Flags().GetStringArray(name); {
		case !cmd.Flags().Changed(name):
		case name == controls.Keep || name == controls.Drop || len(values) == 0:
			settings[name] = strings.Join(values, ",")
		default:
			settings[name] = values[len(values)-1]
		}
	}
	if _, err := settings.Parse(); err != nil {
		return nil, usageErrorf("--%w", err)
	}
	return settings, nil
}

func runAttach(cmd *cobra.Command, target string, wish attach.Wish) error {
	manager, match, err := openTarget(cmd, target)
	if err != nil {
		return err
	}
	if !match.Attached && wish.Policy == "" && wish.Controls.Over(nil) == nil {
		return nil // There is no control to remove.
	}
	id, err := manager.Attach(match.Target, wish)
	if err != nil {
		return err
	}
	if !match.Attached {
		if err := startWatcher(id); err != nil {
			warnf(cmd, "after %s stops, its policy stays loaded until cachebpf next runs: %v", target, err)
		}
	}
	if stats, err := manager.Stats(id); err == nil && stats.State != engine.Active {
		warnf(cmd, "%s is %s: %s", cmp.Or(wish.Policy, "the policy"), stats.State, stats.Reason)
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
