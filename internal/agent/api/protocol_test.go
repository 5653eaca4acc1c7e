package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/cachebpf/cachebpf/internal/record"
)

func TestReadRequest(t *testing.T) {
	for text, want := range map[string]string{
		`{"version": 1, "id": "c", "policy": "mru", "later": 1}`: "<nil>",
		`attach c`: "not a JSON request",
		`{"id": "` + strings.Repeat("c", maxRequestBytes) + `"}`: "at most 1048576 bytes",
	} {
		if _, err := ReadRequest[record.Record](strings.NewReader(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.80s: got %v, want %s", text, err, want)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add(`{"version": 1, "id": "../c.1", "cgroup": "/a", "params": {"skip": "1"}, "controls": {"keep": "*"}, "max_pages": 9}`)
	f.Fuzz(func(t *testing.T, text string) {
		rec, err := ReadRequest[record.Record](strings.NewReader(text))
		if err != nil {
			return
		}
		_, _ = rec.Spec() // Whatever the controls are, this must not panic.
		again, _ := json.Marshal(rec)
		if same, err := ReadRequest[record.Record](bytes.NewReader(again)); err == nil && !cmp.Equal(same, rec, cmpopts.EquateEmpty()) {
			t.Fatalf("%+v came back as %+v", rec, same)
		}
	})
}

// fakeAgent reads each request, and then does as it is told.
func fakeAgent(t *testing.T, answer string) Client {
	listener, err := net.Listen("unix", filepath.Join(t.TempDir(), "socket"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, answer)
			_, _ = io.Copy(io.Discard, conn)
		}
	}()
	return Client(listener.Addr().String())
}

func TestAnAgentThatGivesNoReportIsAbsent(t *testing.T) {
	for name, c := range map[string]struct{ answer, want string }{
		"stopped":            {"", "as if stopped or frozen"},
		"wedged":             {"HTTP/1.1 200 OK\r\n\r\n", "does not answer within"},
		"an earlier release": {`{"error": "not a JSON request"}` + "\n", "another release"},
		"a later release":    {"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n", "another release"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			report := fakeAgent(t, c.answer).Status([]string{"c"}, 0)["c"]
			if report.Stats != nil || !strings.Contains(report.Absence, c.want) || !strings.Contains(report.Absence, "systemctl restart") {
				t.Errorf("got %+v", report)
			}
		})
	}
}
