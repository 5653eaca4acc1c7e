package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/host/hooklog"
)

func newHookCommand() *cobra.Command {
	var (
		h           hook.Hook
		annotations []string
	)
	cmd := &cobra.Command{
		Use:   "hook createRuntime|poststop",
		Short: "Act as an OCI hook (run by the container runtime)",
		Long: `Read a container's OCI state from standard input, and attach the policy that its
annotations ask for (createRuntime) or detach it (poststop). Messages also go to
the journal: journalctl -t cachebpf.`,
		Example:   "  runc state ID | sudo cachebpf hook createRuntime",
		ValidArgs: []string{inject.CreateRuntime, inject.Poststop},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if annotations != nil {
				if h.Annotations, err = parseAssignments("--annotation", annotations); err != nil {
					return err
				}
			}
			h.Log = hooklog.New(cmd.ErrOrStderr())
			if args[0] == inject.Poststop {
				return h.Poststop(cmd.InOrStdin())
			}
			if err = h.CreateRuntime(cmd.InOrStdin()); err != nil {
				hooklog.TellCrunsCaller(err)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&h.Name, "name", "", "the container's `NAME`, for status")
	cmd.Flags().StringArrayVar(&annotations, "annotation", nil, "use `KEY=VALUE` and not the state's annotations (repeatable)")
	return cmd
}

// parseAssignments reads the values of a repeatable KEY=VALUE flag. Unlike
// pflag's map type, it leaves commas and quotes in a value alone.
func parseAssignments(flag string, assignments []string) (map[string]string, error) {
	values := map[string]string{}
	for _, assignment := range assignments {
		key, value, ok := strings.Cut(assignment, "=")
		if !ok {
			return nil, usageErrorf("%s %.80q has no value; write %[1]s NAME=VALUE", flag, assignment)
		}
		values[key] = value
	}
	return values, nil
}
