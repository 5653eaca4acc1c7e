package api

// SelfTest is the result of the agent's last check that its probes fit the running kernel.
type SelfTest string

// The results of the self-test.
const (
	SelfTestPassed SelfTest = "passed"
	SelfTestFailed SelfTest = "failed"
	// SelfTestInconclusive means that the test found no disk to run on.
	SelfTestInconclusive SelfTest = "inconclusive"
	// SelfTestNotRun is the result while only the kernel engine is used, which needs no probes.
	SelfTestNotRun SelfTest = "not_run"
)

// Vitals describe the agent's own process. Counts begin at its start.
type Vitals struct {
	CPUSeconds    float64 `json:"cpu_seconds"`
	ResidentBytes uint64  `json:"resident_bytes"`
	// BudgetBytes is limits.max_memory.
	BudgetBytes uint64 `json:"budget_bytes"`
	// LostEvents includes those of attachments that have ended.
	LostEvents uint64   `json:"lost_events"`
	SelfTest   SelfTest `json:"self_test"`
}

// AskVitals reports whether an agent runs and answers. It never starts one.
// The vitals are nil if the agent is from an earlier release.
func AskVitals() (vitals *Vitals, up bool) {
	if agentRuns, _ := AgentRuns(); !agentRuns {
		return nil, false
	}
	answer, err := call(Request{Op: OpSync, ID: "vitals", Vitals: true}, greetingTimeout, syncTimeout)
	return answer.Vitals, err == nil
}
