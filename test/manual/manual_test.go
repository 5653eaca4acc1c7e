package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// On these pages, a block of commands has the marker "test/SUITE: NAME", and that suite asks for NAME.
// Only the targets of make that build and run those suites need none.
func TestEveryCommandHasATest(t *testing.T) {
	block := regexp.MustCompile("(?s)(?:<!-- (test/\\w+): ([\\w -]+) -->\n)?```sh\n(.*?)```")
	onlyMake := regexp.MustCompile(`^(make (dist|demo|test)\b.*\n)+$`)
	for _, page := range []string{"README.md", "docs/recipes.md", "docs/rollout.md"} {
		blocks := block.FindAllStringSubmatch(readAll(t, page), -1)
		if len(blocks) == 0 {
			t.Errorf("%s has no commands", page)
		}
		for _, b := range blocks {
			switch suite, name, commands := b[1], b[2], b[3]; {
			case onlyMake.MatchString(commands):
			case suite == "" || !strings.Contains(readAll(t, suite+"/*_test.go"), name+`"`):
				t.Errorf("no test runs this from %s:\n%s", page, commands)
			}
		}
	}
}

func TestLinks(t *testing.T) {
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md") {
		text, _ := os.ReadFile(page)
		for _, match := range link.FindAllStringSubmatch(string(text), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			_, err := os.Stat(target)
			found := err == nil && match[2] == ""
			content, _ := os.ReadFile(target) // A folder has no headings.
			for _, title := range heading.FindAllStringSubmatch(string(content), -1) {
				anchor := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(title[1]), "")
				found = found || strings.ReplaceAll(anchor, " ", "-") == match[2]
			}
			if !found {
				t.Errorf("%s: %s leads nowhere", page, match[0])
			}
		}
	}
}

func readAll(t *testing.T, pattern string) (text string) {
	t.Helper()
	files, _ := filepath.Glob("../../" + pattern)
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		text += string(data)
	}
	return text
}
