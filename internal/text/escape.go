package text

import (
	"strconv"
	"strings"
)

// Escape makes s one line that a terminal shows and does not interpret:
// unprintable characters and invalid bytes become Go escapes.
func Escape(s string) string {
	quoted := strconv.Quote(s)
	return printable.Replace(quoted[1 : len(quoted)-1])
}

var printable = strings.NewReplacer(`\"`, `"`, `\\`, `\`)
