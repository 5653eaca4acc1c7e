package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/text"
)

const targetHelp = `TARGET is a running container's id, the start of its id or its name; a running
systemd service, as NAME.service; or the absolute path of a cgroup.`

func warner(cmd *cobra.Command) func(error) { return func(err error) { warnf(cmd, "%v", err) } }

// openAttached is attach.Find for a target that must have a policy.
func openAttached(cmd *cobra.Command, word string) (manager *attach.Manager, id string, err error) {
	manager, match, err := attach.Find(word, warner(cmd))
	if err == nil && !match.Attached {
		err = fmt.Errorf("%w to %s; give it one with cachebpf attach", engine.ErrNotAttached, word)
	}
	return manager, match.ID, err
}

// completeTarget completes a first argument with the attachments.
func completeTarget(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
	manager, err := attach.Open()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	statuses, _ := manager.List()
	var words []cobra.Completion
	for _, status := range statuses {
		words = append(words, cobra.CompletionWithDesc(shortID(status.ID), text.Escape(status.Name)))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

// shortID abbreviates a runtime's 64-digit id as Docker and Podman do.
func shortID(id string) string {
	if len(id) == 64 {
		return id[:12]
	}
	return id
}

func warnf(cmd *cobra.Command, format string, args ...any) {
	cmd.PrintErrln("cachebpf: warning: " + text.Escape(fmt.Sprintf(format, args...)))
}
