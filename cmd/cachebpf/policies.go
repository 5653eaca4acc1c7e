package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/policies"
)

type policyReport struct {
	Name    string        `json:"name"`
	Summary string        `json:"summary"`
	Wins    string        `json:"wins"`
	Loses   string        `json:"loses"`
	Allowed bool          `json:"allowed"`
	Params  []paramReport `json:"params"`
}

type paramReport struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Default string `json:"default"`
	Min     *int64 `json:"min,omitempty"`
	Max     *int64 `json:"max,omitempty"`
	Help    string `json:"help"`
}

func newPoliciesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policies [NAME]",
		Short: "List the policies, or describe one",
		Long:  "List the policies. With a name, say what it is good and bad at, and list its parameters.",
		Example: `  cachebpf policies
  cachebpf policies mru`,
		Args: cobra.MaximumNArgs(1),
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return policies.Names(), cobra.ShellCompDirectiveNoFileComp
		},
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		reports, err := reportPolicies(cmd, args)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), reports)
		case len(args) == 1:
			return printPolicy(cmd.OutOrStdout(), reports[0])
		}
		var rows [][]string
		for _, report := range reports {
			rows = append(rows, []string{report.Name, report.headline()})
		}
		return printTable(cmd.OutOrStdout(), []string{"POLICY", "SUMMARY"}, rows)
	}
	return cmd
}

// reportPolicies describes the named policy, or all that can be used.
func reportPolicies(cmd *cobra.Command, named []string) ([]policyReport, error) {
	cfg, err := config.Load(config.Path)
	if err != nil {
		warnf(cmd, "%v", err)
	}
	names := named
	if len(named) == 0 {
		names = policies.Names()
	}
	var reports []policyReport
	for _, name := range names {
		switch policy, err := policies.Lookup(name); {
		case err == nil:
			reports = append(reports, newPolicyReport(policy, cfg.Allows(policy.Name)))
		case len(named) > 0:
			return nil, err
		default:
			warnf(cmd, "%v", err)
		}
	}
	return reports, nil
}

func newPolicyReport(p *bpf.Policy, allowed bool) policyReport {
	report := policyReport{Name: p.Name, Summary: p.Summary, Wins: p.Wins, Loses: p.Loses, Allowed: allowed, Params: []paramReport{}}
	for _, param := range p.Params {
		entry := paramReport{Name: param.Name, Type: param.Type, Default: param.Default, Help: param.Help}
		if param.Type == bpf.ParamInt {
			entry.Min, entry.Max = &param.Min, &param.Max
		}
		report.Params = append(report.Params, entry)
	}
	return report
}

func (r policyReport) headline() string {
	if r.Allowed {
		return r.Summary
	}
	return "(not allowed on this host) " + r.Summary
}

func printPolicy(w io.Writer, r policyReport) error {
	_, err := fmt.Fprintf(w, "%s: %s\n\nGood at: %s\nBad at:  %s\n",
		text.Escape(r.Name), text.Escape(r.headline()), text.Escape(r.Wins), text.Escape(r.Loses))
	if err != nil || len(r.Params) == 0 {
		return err
	}
	var rows [][]string
	for _, param := range r.Params {
		values := "thread names, as in a,scan-*"
		if param.Min != nil {
			values = fmt.Sprintf("%d to %d", *param.Min, *param.Max)
		}
		rows = append(rows, []string{inject.KeyParamPrefix + param.Name, cmp.Or(param.Default, "-"), values, param.Help})
	}
	if _, err := fmt.Fprintln(w); err != nil {
		return err
	}
	return printTable(w, []string{"PARAMETER", "DEFAULT", "VALUES", "MEANING"}, rows)
}
