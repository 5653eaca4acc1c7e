// Package runtimelog writes to the file that an OCI runtime gets with --log.
// When the runtime fails, containerd and Podman show the user what is in it.
package runtimelog

import (
	"encoding/json"
	"errors"
	"os"
	"time"
)

// Level is the severity of an entry.
type Level string

// The levels, as runc spells them.
const (
	Warning Level = "warning"
	Error   Level = "error"
)

// Append adds one entry, in the format that --log-format gave.
func Append(path, format string, level Level, message string) error {
	line := []byte(message)
	if format == "json" {
		var err error
		line, err = json.Marshal(map[string]any{"level": level, "msg": message, "time": time.Now().UTC()})
		if err != nil {
			return err
		}
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(append(line, '\n'))
	return errors.Join(err, f.Close())
}
