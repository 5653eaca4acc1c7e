// Package bpf compiles eviction policies against the SDK in include/, reads
// what they declare, and prepares them for loading.
package bpf

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/text"
)

// Extension ends the file name of a compiled policy: a zip archive with one
// BPF object for each Target.
const Extension = ".policy"

// ABI is the version of the interface between the policies that Compile makes and
// the engines. No other loads.
const ABI = 2

// lastExport completed this ABI. A file without it has the number, but not the interface.
const lastExport = "__cachebpf_call_readahead"

// MaxSize limits a compiled policy, and each object in it.
const MaxSize = 16 << 20

// Target is one of the ways in which a policy's source is compiled.
type Target string

const (
	// Kernel objects run on the kernel engine.
	Kernel Target = "kernel"
	// Portable objects run on the portable engine and in the simulator.
	Portable Target = "portable"
	// Miniature is the Portable object, linked for a small simulated cache alone.
	Miniature Target = "miniature"
)

// ErrABI marks a policy that was built with an SDK that this version cannot serve.
var ErrABI = errors.New("unsupported SDK version")

// Policy is a compiled policy, with what its source declares.
type Policy struct {
	Name    string
	Summary string
	Wins    string
	Loses   string
	Params  []Param
	// Candidate says that auto may choose the policy.
	Candidate bool

	archive   *zip.Reader
	digest    [sha256.Size]byte
	callbacks driver.Callbacks
}

// Parse reads a compiled policy, as Compile returns it.
func Parse(name string, compiled []byte) (*Policy, error) {
	policy := &Policy{Name: name, digest: sha256.Sum256(compiled)}
	if err := policy.parse(compiled); err != nil {
		return nil, fmt.Errorf("policy %s: %w; rebuild it with `cachebpf build`", name, err)
	}
	return policy, nil
}

// Digest tells one compiled file from another.
func (p *Policy) Digest() string { return fmt.Sprintf("%x", p.digest) }

func (p *Policy) parse(compiled []byte) (err error) {
	if p.archive, err = zip.NewReader(bytes.NewReader(compiled), int64(len(compiled))); err != nil {
		return fmt.Errorf("not a compiled policy: %w", err)
	}
	object, err := p.object(Kernel)
	if err != nil {
		return err
	}
	file, err := elf.NewFile(bytes.NewReader(object))
	if err != nil {
		return fmt.Errorf("not a compiled policy: %w", err)
	}

	if err := checkABI(file); err != nil {
		return err
	}
	if p.callbacks, err = readCallbacks(file); err != nil {
		return err
	}
	about := strings.Split(string(section(file, "cachebpf.about")), "\x00")
	if len(about) < 3 {
		return errors.New("its source lacks CACHEBPF_ABOUT(summary, wins, loses)")
	}
	p.Summary, p.Wins, p.Loses = about[0], about[1], about[2]
	p.Candidate = section(file, "cachebpf.candidate") != nil
	p.Params, err = parseParams(section(file, "cachebpf.params"))
	return err
}

func checkABI(file *elf.File) error {
	recorded := section(file, "cachebpf.abi")
	if len(recorded) != 4 {
		return errors.New("it does not include cachebpf.h")
	}
	switch abi := binary.LittleEndian.Uint32(recorded); {
	case abi < ABI:
		return fmt.Errorf("%w %d: it was built by an earlier release", ErrABI, abi)
	case abi > ABI:
		return fmt.Errorf("%w %d, where this cachebpf has %d", ErrABI, abi, ABI)
	}
	symbols, err := file.Symbols()
	if err != nil {
		return fmt.Errorf("not a compiled policy: %w", err)
	}
	if !slices.ContainsFunc(symbols, func(symbol elf.Symbol) bool { return symbol.Name == lastExport }) {
		return fmt.Errorf("%w: it was built between two releases, and lacks %s", ErrABI, lastExport)
	}
	return nil
}

// section returns nil for a section that is missing or unreadable.
func section(file *elf.File, name string) []byte {
	found := file.Section(name)
	if found == nil || found.Size > MaxSize {
		return nil
	}
	data, err := found.Data()
	if err != nil {
		return nil
	}
	return data
}

func (t Target) fileName() string { return string(t) + ".o" }

func (p *Policy) object(target Target) ([]byte, error) {
	if target == Miniature {
		target = Portable
	}
	file, err := p.archive.Open(target.fileName())
	if err != nil {
		return nil, fmt.Errorf("no object for the %s engine: %w", target, err)
	}
	defer file.Close()
	object, err := text.ReadAll(file, MaxSize)
	if err != nil {
		return nil, fmt.Errorf("object for the %s engine: %w", target, err)
	}
	return object, nil
}
