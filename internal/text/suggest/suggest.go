// Package suggest words the error for a name that is not one of the valid ones.
package suggest

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxShown bounds what untrusted input can cost, and how much of it is echoed.
const maxShown = 64

// Unknown returns one line that quotes got, and gives the nearest of the valid
// names and all of them. kind is a noun such as "policy".
func Unknown(kind, got string, valid []string) string {
	if len(got) > maxShown {
		got = got[:maxShown] + "..."
	}
	message := fmt.Sprintf("unknown %s %q", kind, got)
	if len(valid) == 0 {
		return message + ": there are none, so remove it"
	}
	if match := nearest(strings.ToLower(got), valid); match != "" {
		message += fmt.Sprintf(" (did you mean %q?)", match)
	}
	return message + ": use one of " + strings.Join(valid, ", ")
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
