package controls

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"
)

// The limits on one control's patterns. The last three bound the backtracking in a match.
const (
	maxPatterns     = 32
	maxPatternBytes = 256
	maxDoubleStars  = 3
	maxBraces       = 2
	maxAlternatives = 16
)

// Rule is one pattern of keep or drop.
type Rule struct {
	// Control is Keep or Drop, and Pattern is as it was written.
	Control, Pattern string
	glob             string
}

// String gives the rule as it would be written alone.
func (r Rule) String() string { return r.Control + "=" + r.Pattern }

// Rules has those of keep first, since they win.
type Rules []Rule

// Has reports whether any rule is the control's.
func (rules Rules) Has(control string) bool {
	return slices.ContainsFunc(rules, func(r Rule) bool { return r.Control == control })
}

// Match returns the rule for a file with these absolute paths, or nil, and a bit for each rule that matches.
func (rules Rules) Match(paths []string) (winner *Rule, matched uint64) {
	for i, rule := range slices.Backward(rules) {
		if slices.ContainsFunc(paths, rule.matches) {
			winner, matched = &rules[i], matched|1<<i
		}
	}
	return winner, matched
}

// Unmatched lists the rules that lack their bit.
func (rules Rules) Unmatched(matched uint64) (names []string) {
	for i, rule := range rules {
		if matched>>i&1 == 0 {
			names = append(names, rule.String())
		}
	}
	return names
}

func (r Rule) matches(file string) bool {
	if !strings.Contains(r.glob, "/") {
		file = path.Base(file)
	}
	return doublestar.MatchUnvalidated(r.glob, file)
}

func parseRules(control, list string) (rules Rules, err error) {
	if !utf8.ValidString(list) || strings.ContainsFunc(list, unicode.IsControl) {
		return nil, errors.New("it has control characters, or is not UTF-8; write ? in their place")
	}
	for _, pattern := range splitPatterns(list) {
		if len(rules) == maxPatterns {
			return nil, fmt.Errorf("it has more than %d patterns; join some with *", maxPatterns)
		}
		if err := checkPattern(pattern); err != nil {
			return nil, fmt.Errorf("pattern %.60q: %w", pattern, err)
		}
		rules = append(rules, Rule{control, pattern, globOf(pattern)})
	}
	if len(rules) == 0 {
		return nil, errors.New("give patterns such as /data/index/** or *.wal, with commas between them, or " + Off)
	}
	return rules, nil
}

// splitPatterns splits at the commas that are not escaped or in braces, and leaves out blanks.
func splitPatterns(list string) (patterns []string) {
	depth, start := 0, 0
	for i := 0; i <= len(list); i++ {
		switch {
		case i == len(list) || list[i] == ',' && depth <= 0:
			if pattern := strings.TrimSpace(list[start:i]); pattern != "" {
				patterns = append(patterns, pattern)
			}
			depth, start = 0, i+1
		case list[i] == '\\' && i+1 < len(list):
			i++
		case list[i] == '{':
			depth++
		case list[i] == '}':
			depth--
		}
	}
	return patterns
}

func checkPattern(pattern string) error {
	switch {
	case len(pattern) > maxPatternBytes:
		return fmt.Errorf("it is longer than %d bytes; shorten it with *", maxPatternBytes)
	case strings.Count(pattern, "**") > maxDoubleStars || strings.Count(pattern, "{") > maxBraces || strings.Count(pattern, ",") >= maxAlternatives:
		return fmt.Errorf("it may have ** %d times, and %d pairs of braces with %d alternatives; write several patterns",
			maxDoubleStars, maxBraces, maxAlternatives)
	case !doublestar.ValidatePattern(pattern):
		return errors.New(`a bracket or a brace is not closed, or it ends in \; escape these with \`)
	case slices.ContainsFunc(strings.Split(pattern, "/"), func(name string) bool { return name == "." || name == ".." }):
		return errors.New("no file's path has . or .. in it; write the path from /")
	}
	return nil
}

// globOf lets a relative path begin in any folder, and a folder stand for all that is in it.
func globOf(pattern string) string {
	if !strings.Contains(pattern, "/") {
		return pattern
	}
	glob := path.Clean(pattern)
	if !path.IsAbs(glob) {
		glob = "/**/" + glob
	}
	if strings.HasSuffix(pattern, "/") || !strings.ContainsAny(path.Base(glob), "*?[{}") {
		return path.Join(glob, "**")
	}
	return glob
}
