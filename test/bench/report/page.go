package report

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/google/renameio/v2"
)

const (
	plotFile  = "reads.svg"
	endMarker = "<!-- end -->"
)

// AutoDir is the folder, among other results, for those of runs with auto. They have baselines of their own.
const AutoDir = "auto"

type section struct {
	name, title string
	table       func(runs) table
}

var autoSections = []section{
	{"auto", "What auto reads", auto},
	{"estimates", "The error of saved_bytes, as a share of MGLRU's reads", estimates},
}

var sections = []section{
	{"overview", "Disk reads; throughput and P99 against classic LRU and MGLRU", overview},
	{"survey", "Every policy's reads, against the better baseline", survey},
	{"search", "Search", search},
	{"get-scan", "Gets and scans", getScan},
	{"side-by-side", "Side by side", sideBySide},
	{"mapped", "Mapped files", mapped},
	{"fio", "CPU for a read that misses", fio},
	{"growth", "CPU for a read, at ten times the size", growth},
	{"memory", "Memory past 1 MiB, as a share of the limit", memory},
	{"advice", "The accuracy of advise", advice},
	{"recording", "The cost of recording", recording},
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
		text, err = fillFrom(text, dir)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", page, err)
	}
	svg, err := drawReads(all)
	if err != nil {
		return err
	}
	return errors.Join(renameio.WriteFile(filepath.Join(dir, plotFile), svg, 0o644), renameio.WriteFile(page, text, 0o644))
}

func blankPage() []byte {
	text := fmt.Appendf(nil, "# Benchmark results\n\ncachebpf's docs/performance.md explains each table.\n\n![Disk reads](%s)\n", plotFile)
	for _, s := range slices.Concat(sections, autoSections) {
		text = fmt.Appendf(text, "\n## %s\n\n%s%s\n", s.title, marker(s.name), endMarker)
	}
	return text
}

// fillFrom takes auto's results from dir itself, unless that has an AutoDir.
func fillFrom(text []byte, dir string) ([]byte, error) {
	all, err := load(dir)
	withAuto, autoErr := load(filepath.Join(dir, AutoDir))
	if errors.Is(autoErr, fs.ErrNotExist) {
		withAuto, autoErr = all, nil
	}
	if err := errors.Join(err, autoErr); err != nil {
		return nil, err
	}
	if text, err = fill(text, sections, all); err != nil {
		return nil, err
	}
	return fill(text, autoSections, withAuto)
}

func fill(text []byte, sections []section, all runs) ([]byte, error) {
	for _, s := range sections {
		before, rest, _ := bytes.Cut(text, []byte(marker(s.name)))
		_, after, found := bytes.Cut(rest, []byte(endMarker))
		if !found {
			return nil, fmt.Errorf("the page lacks %q or its end: restore them, or remove the page", marker(s.name))
		}
		text = fmt.Appendf(nil, "%s%s%s\n%s%s", before, marker(s.name), s.table(all).markdown(), endMarker, after)
	}
	return text, nil
}
