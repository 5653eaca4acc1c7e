package text

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Escape makes s one line that a terminal shows and does not interpret:
// unprintable characters and invalid bytes become Go escapes.
func Escape(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && r != utf8.RuneError {
			out.WriteString(s[:size])
		} else {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		}
		s = s[size:]
	}
	return out.String()
}
