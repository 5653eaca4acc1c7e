// Package manual lets tests follow the docs word for word.
package manual

import (
	"os"
	"strings"
	"testing"
)

// Block returns the code block that follows the comment "<!-- marker -->" in a Markdown file.
func Block(tb testing.TB, path, marker string) string {
	tb.Helper()
	page, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	_, rest, found := strings.Cut(string(page), "<!-- "+marker+" -->\n```")
	_, rest, _ = strings.Cut(rest, "\n")
	block, _, closed := strings.Cut(rest, "```")
	if !found || !closed {
		tb.Fatalf("%s has no block marked %q", path, marker)
	}
	return block
}
