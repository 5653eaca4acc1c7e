package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
)

const defaultFileRows = 20

func newFilesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "files TARGET",
		Short: "Show the files that hold a container's cache",
		Long: `Show the files whose pages are charged to TARGET, the largest part first, by the
paths that TARGET sees. It needs no policy, and reads no disk. With a policy, HITS and
MISSES are pages, estimated from a sample. WASTED is the share of the misses that was
read ahead and evicted unused, and RULE is the pattern that applies.

` + targetHelp,
		Example: `  sudo cachebpf files db
  sudo cachebpf files --json db | jq '.[] | select(.rule == null) | .path'`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeTarget,
	}
	asJSON := jsonFlag(cmd)
	limit := cmd.Flags().UintP("limit", "n", 0, fmt.Sprintf("show so many `files`, or all for 0 (default %d, and all in JSON)", defaultFileRows))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		manager, match, err := attach.Find(args[0], warner(cmd))
		if err != nil {
			return err
		}
		files, err := manager.Files(match)
		if err != nil {
			return err
		}
		if !*asJSON && !cmd.Flags().Changed("limit") {
			*limit = defaultFileRows
		}
		shown := min(cmp.Or(*limit, uint(len(files))), uint(len(files)))
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), files[:shown])
		}
		return printFiles(cmd.OutOrStdout(), files[:shown], files[shown:])
	}
	return cmd
}

func printFiles(w io.Writer, files, rest []attach.File) error {
	count := func(pages *uint64) string {
		if pages == nil {
			return "-"
		}
		return fmt.Sprint(*pages)
	}
	var rows [][]string
	for _, f := range files {
		rows = append(rows, []string{size(f.CachedBytes), count(f.Hits), count(f.Misses), wastedShare(f), cmp.Or(f.Rule, "-"), fileName(f)})
	}
	if len(rest) > 0 {
		var bytes uint64
		for _, f := range rest {
			bytes += f.CachedBytes
		}
		rows = append(rows, []string{size(bytes), "", "", "", "", fmt.Sprintf("(%d more; see --limit)", len(rest))})
	}
	err := printTable(w, []string{"CACHED", "HITS", "MISSES", "WASTED", "RULE", "FILE"}, rows)
	page := uint64(os.Getpagesize())
	if err == nil && slices.ContainsFunc(files, func(f attach.File) bool { return f.Wasted != nil && engine.MuchWasted(*f.Wasted*page, *f.Misses*page) }) {
		_, err = fmt.Fprintf(w, "\nWASTED was read ahead and never used; %s\n", engine.WasteFix)
	}
	return err
}

func wastedShare(f attach.File) string {
	if f.Wasted == nil || *f.Misses == 0 {
		return "-"
	}
	return fmt.Sprintf("%d%%", 100**f.Wasted / *f.Misses)
}

func fileName(f attach.File) string {
	switch f.Kind {
	case attach.KindMetadata:
		return "(a file system's metadata, or a block device)"
	case attach.KindUnnamed:
		return fmt.Sprintf("(inode %d, with no name in sight)", f.Inode)
	case attach.KindDeleted:
		return f.Path + " (deleted)"
	}
	return f.Path
}
