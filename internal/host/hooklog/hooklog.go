// Package hooklog gets the hook's messages to people. runc shows a hook's output
// only when the hook fails, and crun never does.
package hooklog

import (
	"fmt"
	"io"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/text"
)

// New returns a logger that writes to the journal, and warnings to stderr too.
// Errors are left out there, as the caller prints the one that it exits with.
func New(stderr io.Writer) *logrus.Logger {
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.AddHook(sink{stderr})
	return log
}

type sink struct{ stderr io.Writer }

var priorities = map[logrus.Level]journal.Priority{
	logrus.ErrorLevel: journal.PriErr,
	logrus.WarnLevel:  journal.PriWarning,
	logrus.InfoLevel:  journal.PriInfo,
}

func (sink) Levels() []logrus.Level {
	return []logrus.Level{logrus.ErrorLevel, logrus.WarnLevel, logrus.InfoLevel}
}

func (s sink) Fire(entry *logrus.Entry) error {
	message := entry.Message
	fields := map[string]string{"SYSLOG_IDENTIFIER": "cachebpf"}
	if id, _ := entry.Data["container"].(string); id != "" {
		message = fmt.Sprintf("container %.12s: %s", id, message)
		fields["CACHEBPF_CONTAINER"] = text.Escape(id)
	}
	message = text.Escape(message)
	if entry.Level == logrus.WarnLevel {
		fmt.Fprintln(s.stderr, "cachebpf: warning: "+message)
	}
	_ = journal.Send(message, priorities[entry.Level], fields) // Not every host has a journal.
	return nil
}
