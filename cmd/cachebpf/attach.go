package main

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/request"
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
		var asked request.Request
		if asked.Params, err = parseAssignments("--param", assignments); err != nil {
			return err
		}
		if asked.Controls, err = controlFlags(cmd); err != nil {
			return err
		}
		switch {
		case len(args) == 1 && len(asked.Controls) == 0 || len(args) == 2 && args[1] == "":
			return usageErrorf("give a policy, such as %s, or a control, such as --%s", policies.Auto, controls.MaxCache)
		case len(args) == 1:
		case !inject.Is(args[1], inject.NoPolicy):
			asked.Policy = args[1]
		case asked.Controls.Over(nil) == nil:
			return runDetach(cmd, args[0])
		default:
			asked.Policy = policies.Noop
		}
		return runAttach(cmd, args[0], asked)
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

func runAttach(cmd *cobra.Command, target string, asked request.Request) error {
	manager, match, err := attach.Find(target, warner(cmd))
	if err != nil {
		return err
	}
	if !match.Attached && asked.Policy == "" && asked.Controls.Over(nil) == nil {
		return nil // There is no control to remove.
	}
	id, err := manager.Attach(match.Target, asked)
	if err != nil {
		return err
	}
	if stats, err := manager.Stats(id); err == nil && stats.State != engine.Active {
		warnf(cmd, "%s is %s: %s", cmp.Or(asked.Policy, "the policy"), stats.State, stats.Reason)
	}
	return nil
}
