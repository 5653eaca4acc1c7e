package runcwrap

import (
	"encoding/json"
	"os"
	"time"
)

// Log is the file that an OCI runtime gets with --log, and its --log-format.
// When the runtime fails, containerd and Podman show the user what is in it.
type Log struct{ Path, Format string }

// The levels of an entry, as runc spells them.
const (
	Warning = "warning"
	Error   = "error"
)

// LogOf returns the log that a runtime's arguments name.
func LogOf(args []string) Log { return parseArgs(args).log }

// Append adds one entry, if it can: there is nowhere left to report a failure to.
func (l Log) Append(level, message string) {
	line := []byte(message)
	if l.Format == "json" {
		line, _ = json.Marshal(map[string]any{"level": level, "msg": message, "time": time.Now().UTC()})
	}
	if f, err := os.OpenFile(l.Path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		defer f.Close()
		_, _ = f.Write(append(line, '\n'))
	}
}
