package lab

import (
	"regexp"
	"slices"
	"strings"
)

// These match go test's verdicts on whole tests. Those on subtests are indented.
var (
	passedTest = regexp.MustCompile(`(?m)^--- PASS: (\w+) `)
	failedTest = regexp.MustCompile(`(?m)^--- FAIL: `)
)

// withoutPassed has a test binary's command skip the tests that an earlier try's output shows to have passed.
// It leaves any other command as it is.
func withoutPassed(command []string, output []byte) []string {
	const skipFlag = "-test.skip="
	at := slices.IndexFunc(command, func(arg string) bool { return strings.HasPrefix(arg, skipFlag) })
	if at < 0 {
		return command
	}
	patterns := strings.Fields(strings.TrimPrefix(command[at], skipFlag))
	for _, match := range passedTest.FindAllSubmatch(output, -1) {
		patterns = append(patterns, skipPattern([]string{string(match[1])}))
	}
	command = slices.Clone(command)
	command[at] = skipFlag + strings.Join(patterns, "|")
	return command
}
