package suggest

import (
	"strings"
	"testing"
)

func TestUnknown(t *testing.T) {
	valid := []string{"fifo", "lru", "s3fifo"}
	for got, want := range map[string]string{
		"FIFFO":                    `unknown policy "FIFFO" (did you mean "fifo"?): use one of fifo, lru, s3fifo`,
		"a\nb\x1b":                 `unknown policy "a\nb\x1b": use one of fifo, lru, s3fifo`,
		strings.Repeat("x", 1<<20): `unknown policy "` + strings.Repeat("x", 64) + `...": use one of fifo, lru, s3fifo`,
	} {
		if message := Unknown("policy", got, valid).Error(); message != want {
			t.Errorf("got %s, want %s", message, want)
		}
	}
}
