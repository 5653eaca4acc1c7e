package lab

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// RunScript copies the script's directory to a guest and runs the script there.
// With no script, it opens a shell.
func (l *Lab) RunScript(ctx context.Context, g Guest, script string, out io.Writer) error {
	if g.Kind != job.Bare {
		g.Tools, g.Services = []string{"crictl"}, []string{"containerd"}
	}
	if script == "" {
		g.Dir, g.Env = job.Data, []string{"TERM=" + os.Getenv("TERM")}
		return l.Run(ctx, g, out)
	}
	info, err := os.Stat(script)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a file: name the script, as in RUN=DIR/job.sh", script)
	}
	g.Dir = job.Disk + "/job"
	g.Copy = map[string]string{g.Dir: filepath.Dir(script)}
	// bash honours a #! line, and reads a script without one itself.
	g.Command = []string{"bash", "-c", `chmod +x "$0" && exec "$0"`, "./" + filepath.Base(script)}
	return l.Run(ctx, g, out)
}
