package report

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	plotFile  = "reads.svg"
	endMarker = "<!-- end -->"
)

type section struct {
	name, title string
	table       func(runs) table
	// everyDisk gives it the places where only auto has run too.
	everyDisk bool
}

var sections = []section{
	{"gains", "MiB under classic LRU and MGLRU; then reads, speed and P99 against the better", gains, false},
	{"auto-portable", "auto on the portable engine: time and P99 against MGLRU, reads against the best, and its estimate's error", autoOn(engine.Portable), true},
	{"auto-kernel", "The same on the kernel engine", autoOn(engine.Kernel), true},
	{"bounds", "Belady's reads, and the CPU's busy share", bounds, false},
	{"hints", "Gets and scans", scanHints, false},
	{"costs", "Added instructions", costs, false},
	{"survey", "Every policy's reads, against the better baseline", survey, false},
	{"advice", "The accuracy of advise", advice, false},
}

func marker(name string) string { return "<!-- make bench: " + name + " -->\n" }

// Write draws the results in dir, and puts their tables between the page's markers. It makes a page that is missing.
func Write(dir, page string) error {
	all, err := load(dir)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(page)
	if errors.Is(err, fs.ErrNotExist) {
		text, err = blankPage(), nil
	}
	if err == nil {
		text, err = fill(text, all)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", page, err)
	}
	svg, err := drawReads(all.withoutOtherDisksOfAuto())
	if err != nil {
		return err
	}
	return errors.Join(renameio.WriteFile(filepath.Join(dir, plotFile), svg, 0o644), renameio.WriteFile(page, text, 0o644))
}

func blankPage() []byte {
	text := fmt.Appendf(nil, "# Benchmark results\n\ncachebpf's docs/performance.md explains each table.\n\n![Disk reads](%s)\n", plotFile)
	for _, s := range sections {
		text = fmt.Appendf(text, "\n## %s\n\n%s%s\n", s.title, marker(s.name), endMarker)
	}
	return text
}

func fill(text []byte, all runs) ([]byte, error) {
	for _, s := range sections {
		before, rest, _ := bytes.Cut(text, []byte(marker(s.name)))
		_, after, found := bytes.Cut(rest, []byte(endMarker))
		if !found {
			return nil, fmt.Errorf("the page lacks %q or its end: restore them, or remove the page", marker(s.name))
		}
		shown := all
		if !s.everyDisk {
			shown = all.withoutOtherDisksOfAuto()
		}
		text = fmt.Appendf(nil, "%s%s%s\n%s%s", before, marker(s.name), s.table(shown).markdown(), endMarker, after)
	}
	return text, nil
}
