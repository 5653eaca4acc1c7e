package deploy

import (
	"regexp"
	"strings"
	"testing"
)

const alerts = chart + "/files/alerts.yaml"

func TestAlerts(t *testing.T) {
	const cases = "testdata/alerts.yaml"
	for _, args := range [][]string{{"check", "rules", alerts}, {"test", "rules", cases}} {
		if out, err := run(t, "promtool", args...); err != nil {
			t.Error(out)
		}
	}
	rules := read(t, alerts)
	for _, match := range regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		name := match[1]
		if !strings.Contains(rules, "/docs/alerts.md#"+strings.ToLower(name)+"\n") || !strings.Contains(read(t, "../docs/alerts.md"), "\n## "+name+"\n") {
			t.Errorf("%s does not link to its section of the manual", name)
		}
		if !strings.Contains(read(t, cases), name) {
			t.Errorf("%s has no test", name)
		}
	}
}
