package lab

import (
	"slices"
	"testing"
)

func TestASecondTrySkipsWhatHasPassed(t *testing.T) {
	output := []byte("=== RUN   TestA\n--- PASS: TestA (1.00s)\n    --- PASS: TestA/b (1.00s)\n--- PASS: TestC (0.00s)\n=== RUN   TestD\n")
	for _, c := range []struct{ command, want []string }{
		{[]string{"x.test", "-test.skip="}, []string{"x.test", "-test.skip=^(TestA)$|^(TestC)$"}},
		{[]string{"x.test", "-test.skip=^(TestE)$", "-test.v"}, []string{"x.test", "-test.skip=^(TestE)$|^(TestA)$|^(TestC)$", "-test.v"}},
		{[]string{"sh", "script"}, []string{"sh", "script"}},
	} {
		if got := withoutPassed(c.command, output); !slices.Equal(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
	if failedTest.Match(output) || !failedTest.MatchString("--- PASS: TestA (1.00s)\n--- FAIL: TestB (1.00s)\n") {
		t.Error("a failure is not told from a pass")
	}
}
