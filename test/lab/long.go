package lab

import "strings"

// longTests are the tests of each suite that `make test` has no time for on a
// slow host without KVM. `make test-vm` runs them too. Each part of a name,
// between slashes, is a regular expression for a whole name.
var longTests = map[string][]string{
	"auto":       {"TestObserveForetells", "TestFollowsAScanWithReadAhead"},
	"containers": {"TestExamples"},
	"controls":   {"TestAJobWithNoLimitStaysUnderItsCap/auto"},
	"engine":     {"TestAnOverruledPolicyIsIneffective", "TestThePolicyDecidesWhatStays/classic"},
	"fleet": {
		"TestDashboardAndAlerts", "TestBackupBesideTheDatabase", "TestBackupInsideTheDatabase",
		"TestModelThatDoesNotFit", "TestLogs", "TestWhatMoreMemoryWouldDo",
	},
	"harm":       {"TestTheBudgetBoundsAllTogether"},
	"kubernetes": {"TestTwoHundredContainers", "TestContainerd17/directory"},
	"package":    {"TestREADME/advise|podman|crictl|rpm"},
	"policies": {
		"TestAHotSetOutlastsAScan",
		"TestRealReadsMatchTheSimulator/arc|bypass|classic-lru|fifo|get-scan|lfu|lhd|lirs|mglru|mru|sieve|tinylfu",
	},
	"timed": {"TestBusyPostgreSQLIsLeftAlone", "TestPostgreSQLGainsOnASlowDisk"},
	"turns": {"TestNoPolicyWritesMore/lru|fifo|lfu|s3fifo|sieve|lirs|tinylfu|lhd"},
}

// skipPattern is the argument of go test's -skip that leaves out these tests and no others.
func skipPattern(tests []string) string {
	var patterns []string
	for _, test := range tests {
		patterns = append(patterns, "^("+strings.ReplaceAll(test, "/", ")$/^(")+")$")
	}
	return strings.Join(patterns, "|")
}
