package lab

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A test that is renamed would come back into `make test` unnoticed.
func TestLongTestsExist(t *testing.T) {
	for suite, tests := range longTests {
		files, _ := filepath.Glob("../" + suite + "/*_test.go") // The pattern is valid.
		var source strings.Builder
		for _, file := range files {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			source.Write(text)
		}
		for _, test := range tests {
			if name, _, _ := strings.Cut(test, "/"); !strings.Contains(source.String(), "func "+name+"(") {
				t.Errorf("the suite %s has no %s", suite, name)
			}
		}
	}
}

func TestSkipPatternMatchesWholeNames(t *testing.T) {
	const want = "^(TestA)$|^(TestB)$/^(fifo|lru)$"
	if got := skipPattern([]string{"TestA", "TestB/fifo|lru"}); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
