// Package suggest words the error for a name that is not one of the valid ones.
package suggest

import (
	"errors"
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxShown bounds what untrusted input can cost, and how much of it is echoed.
const maxShown = 64

// Unknown returns an error of one line that quotes got, and gives the nearest of the valid
// names and all of them. kind is a noun such as "policy".
func Unknown(kind, got string, valid []string) error {
	return Wrap(errors.New("unknown "+kind), got, valid)
}

// Wrap is Unknown for a kind whose error can be tested for, such as "unknown policy".
func Wrap(unknown error, got string, valid []string) error {
	if len(got) > maxShown {
		got = got[:maxShown] + "..."
	}
	if len(valid) == 0 {
		return fmt.Errorf("%w %q: there are none, so remove it", unknown, got)
	} else if match := nearest(strings.ToLower(got), valid); match != "" {
		return fmt.Errorf("%w %q (did you mean %q?): use one of %s", unknown, got, match, strings.Join(valid, ", "))
	}
	return fmt.Errorf("%w %q: use one of %s", unknown, got, strings.Join(valid, ", "))
}

// nearest returns "" when even the best name needs most of its letters changed.
func nearest(got string, valid []string) string {
	best, bestDistance := "", 0
	for _, name := range valid {
		distance := levenshtein.ComputeDistance(got, name)
		if 3*distance <= 2*len(name) && (best == "" || distance < bestDistance) {
			best, bestDistance = name, distance
		}
	}
	return best
}
