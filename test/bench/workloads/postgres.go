package workloads

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed postgres.sh
var postgresScript []byte

// postgres runs pgbench. With "write" in its kind that updates rows, and with "scan" a report runs beside it.
func postgres(kind string, o Options) Job {
	// A unit of pgbench's scale is 100,000 accounts, or 15 MiB.
	const script, scale, clients = "postgres.sh", 40, 8
	return Job{Name: "postgres-" + kind, prepare: func(j *Job, dir string) (generator, error) {
		if err := addTool(o, "postgres", dir); err != nil {
			return nil, err
		}
		if err := os.WriteFile(filepath.Join(dir, script), postgresScript, 0o644); err != nil {
			return nil, err
		}
		// PostgreSQL refuses to run as root.
		command := []string{"unshare", "--user", "--map-user=65534", "sh", script}
		j.Bytes, j.Limit, j.Writes = int64(o.Scale)*scale*15*MiB, int64(o.Scale)*192*MiB, true
		fill := exec.Command(command[0], append(command[1:], "fill", fmt.Sprint(scale*o.Scale), fmt.Sprint(j.Limit/4/MiB))...)
		fill.Dir = dir
		if out, err := fill.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%w: %s", err, out)
		}
		if j.UnitsPerOp = 32_000 * o.Scale; strings.Contains(kind, "write") {
			j.UnitsPerOp = 16_000 * o.Scale
		}
		j.Args = slices.Concat(command, []string{kind, fmt.Sprint(clients), fmt.Sprint(j.UnitsPerOp / clients)})
		return runs(1, 1), nil
	}}
}
