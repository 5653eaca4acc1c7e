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

// These are folders among other results. Their runs have baselines of their own.
const (
	// AutoDir is for runs with auto.
	AutoDir = "auto"
	// MappedDir is for the workloads with mapped files, on each kernel.
	MappedDir = "mapped"
	// AppsDir is for the real programs.
	AppsDir = "apps"
)

type section struct {
	name, title string
	table       func(runs) table
}

var autoSections = []section{
	{"auto", "What auto reads", auto},
	{"estimates", "The error of saved_bytes, as a share of MGLRU's reads", estimates},
}

var mappedSections = []section{{"mapped", "Mapped files, against MGLRU", mapped}}

var appSections = []section{{"apps", "Real programs, against the better baseline", apps}, {"bounds", "What bounds their gain", bounds}}

var sections = []section{
	{"overview", "Disk reads; throughput and P99 against classic LRU and MGLRU", overview},
	{"survey", "Every policy's reads, against the better baseline", survey},
	{"search", "Search", search},
	{"get-scan", "Gets and scans", getScan},
	{"side-by-side", "Side by side", sideBySide},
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
	for _, s := range slices.Concat(appSections, sections, autoSections, mappedSections) {
		text = fmt.Appendf(text, "\n## %s\n\n%s%s\n", s.title, marker(s.name), endMarker)
	}
	return text
}

// fillFrom takes the results of a folder that dir lacks from dir itself.
func fillFrom(text []byte, dir string) ([]byte, error) {
	for folder, sections := range map[string][]section{"": sections, AutoDir: autoSections, MappedDir: mappedSections, AppsDir: appSections} {
		all, err := load(filepath.Join(dir, folder))
		if errors.Is(err, fs.ErrNotExist) {
			all, err = load(dir)
		}
		if err == nil {
			text, err = fill(text, sections, all)
		}
		if err != nil {
			return nil, err
		}
	}
	return text, nil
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
