package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/host/doctor"
	"github.com/cachebpf/cachebpf/internal/host/install"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check what works on this host, and say how to fix what does not",
		Long: `Check the kernel, cgroups, bpffs, the config, the engine, the agent, and each
runtime's version and wiring. A self-test reads a few pages in a scratch cgroup
and has them dropped, on each kind of file system that is mounted. The exit
status is 1 if any check fails.`,
		Example: "  sudo cachebpf doctor",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		host, err := install.NewHost("/")
		if err != nil {
			return err
		}
		findings, show := doctor.Examine(cmd.Context(), host), printFindings
		if *asJSON {
			show = printJSON
		}
		if err := show(cmd.OutOrStdout(), findings); err != nil {
			return err
		}
		if failed := slices.DeleteFunc(slices.Clone(findings), func(f doctor.Finding) bool { return f.Result != doctor.Fail }); len(failed) > 0 {
			return fmt.Errorf("%d of %d checks failed", len(failed), len(findings))
		}
		return nil
	}
	return cmd
}

func printFindings(w io.Writer, findings []doctor.Finding) error {
	var rows [][]string
	for _, finding := range findings {
		rows = append(rows, []string{finding.Check, string(finding.Result), finding.Detail})
		if finding.Fix != "" {
			rows = append(rows, []string{"", "", "fix: " + finding.Fix})
		}
	}
	return printTable(w, []string{"CHECK", "RESULT", "DETAIL"}, rows)
}
