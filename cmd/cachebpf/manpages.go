//go:build manpages

// The tag keeps a Markdown library out of the program that every container start runs.

package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/cachebpf/cachebpf/internal/version"
)

func init() { buildCommands = append(buildCommands, newManPagesCommand) }

func newManPagesCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man-pages DIR",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			toMarkdown(root)
			return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "cachebpf " + version.String(), Manual: "cachebpf"}, args[0])
		},
	}
}

// toMarkdown escapes the help texts, which are plain text, for a generator that reads Markdown.
func toMarkdown(cmd *cobra.Command) {
	cmd.Long = strings.NewReplacer("*", `\*`, "_", `\_`, "<", `\<`).Replace(cmd.Long)
	for _, sub := range cmd.Commands() {
		toMarkdown(sub)
	}
}
