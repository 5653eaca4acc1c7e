//go:build vm

package fleet

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

const (
	chartFiles = job.Repo + "/deploy/helm/cachebpf/files/"
	exporter   = "127.0.0.1:9847"
	server     = "127.0.0.1:9090"

	scrapeConfig = `global: {scrape_interval: 2s, evaluation_interval: 2s}
rule_files: [alerts.yaml]
scrape_configs: [{job_name: cachebpf, static_configs: [{targets: ["` + exporter + `"]}]}]`
	cachePages = 32 * mib / guest.PageSize
)

func background(t *testing.T, name string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	guest.Must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test has killed it.
}

func startPrometheus(t *testing.T) {
	t.Helper()
	t.Chdir(guest.Dir(t))
	// Only the waits differ from the chart's rules. promtool tests those.
	guest.Write(t, "alerts.yaml", regexp.MustCompile(`for: \w+`).ReplaceAllString(guest.Read(t, chartFiles+"alerts.yaml"), "for: 4s"))
	guest.Write(t, "prometheus.yml", scrapeConfig)
	background(t, "cachebpf", "metrics", "--listen="+exporter)
	background(t, job.Tools+"/prometheus/prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+server)
}

// query returns the labels of the series that an expression gives now.
func query(expr string) (series []map[string]string, err error) {
	response, err := http.PostForm("http://"+server+"/api/v1/query", url.Values{"query": {expr}})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var answer struct {
		Error string
		Data  struct {
			Result []struct{ Metric map[string]string }
		}
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil || answer.Error != "" {
		return nil, fmt.Errorf("%s: %s %s", expr, response.Status, answer.Error)
	}
	for _, result := range answer.Data.Result {
		series = append(series, result.Metric)
	}
	return series, nil
}

// await repeats work until an expression gives a series, with these labels among its own.
func await(t *testing.T, work func(), expr string, labels ...string) {
	t.Helper()
	guest.Eventually(t, func() error {
		series, err := query(expr)
		if err != nil {
			return err
		}
		for _, got := range series {
			if all := fmt.Sprint(got); allIn(all, labels) {
				return nil
			}
		}
		work()
		return fmt.Errorf("%s gives %v, want %q", expr, series, labels)
	})
}

func allIn(text string, parts []string) bool {
	return len(parts) == 0 || strings.Contains(text, parts[0]) && allIn(text, parts[1:])
}

// panels returns each panel's query by its title, with the dashboard's variables filled in as Grafana would.
func panels(t *testing.T) map[string]string {
	t.Helper()
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	guest.Must(t, json.Unmarshal([]byte(guest.Read(t, chartFiles+"dashboard.json")), &dashboard))
	variables := strings.NewReplacer("$node", ".*", "$namespace", ".*", "$__rate_interval", "2m")
	queries := map[string]string{}
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) != 1 {
			t.Fatalf("%q has %d queries", panel.Title, len(panel.Targets))
		}
		queries[panel.Title] = variables.Replace(panel.Targets[0].Expr)
	}
	return queries
}

// newPod returns a function that has a cgroup with a pod's name read some pages.
func newPod(t *testing.T, name, policy string, pages []uint32) (work func()) {
	t.Helper()
	c, file := guest.NewCgroup(t, cachePages*guest.PageSize), guest.NewFile(t, guest.Dir(t), 4*cachePages*guest.PageSize)
	manager, err := attach.Open()
	guest.Must(t, err)
	id, err := manager.Attach(record.Target{Cgroup: string(c), Name: name}, request.Request{Policy: policy})
	guest.Must(t, err)
	t.Cleanup(func() { guest.Must(t, manager.Detach(id)) })
	worker := c.Worker(t)
	return func() { worker.Read(t, file, pages) }
}

func TestDashboardAndAlerts(t *testing.T) {
	startPrometheus(t)
	queries, idle := panels(t), func() {}
	loop := guest.Pages(0, cachePages*5/4)
	// mru keeps the first of these, and then evicts the hot set over and over.
	drift := append(guest.Pages(0, cachePages), tracetest.Generate(3*cachePages, tracetest.Loop(cachePages/2).From(2*cachePages)).Requests...)
	gains, wouldGain := newPod(t, "search/index-0/grep", "auto", loop), newPod(t, "ci/build-0/make", "observe", loop)
	loses := newPod(t, "shop/db-0/db", "mru", drift)

	const firing = `ALERTS{alertstate="firing"}`
	await(t, gains, "("+queries["Reads saved, by container"]+") > 0", "namespace:search", "container:grep")
	await(t, wouldGain, queries["Who would gain"], "namespace:ci", "pod:build-0", "container:make")
	await(t, idle, queries["Self-test, by result"], "result:passed")
	if alerts, err := query(firing); err != nil || len(alerts) > 0 {
		t.Errorf("while all is well: %v %v", alerts, err)
	}
	await(t, loses, firing, "alertname:CachebpfPolicyLosing", "namespace:shop", "pod:db-0", "container:db")
	await(t, idle, queries["Who is losing"], "pod:db-0", "use auto")

	const whoStopped = "Who is ineffective, ejected or suspended"
	for title, expr := range queries {
		if title != whoStopped {
			await(t, idle, expr)
		}
	}

	// The socket too, or a scrape that is under way would have systemd start the agent again.
	guest.Shell(t, "systemctl stop cachebpf-agent.socket cachebpf-agent.service")
	defer guest.Shell(t, "systemctl start cachebpf-agent.socket")
	await(t, idle, firing, "alertname:CachebpfAgentDown")
	await(t, idle, queries[whoStopped], "pod:index-0", "state:suspended", "the agent is not running")
	await(t, idle, "("+queries["Agents down"]+") == 1")
}
