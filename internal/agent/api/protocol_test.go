package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func TestReadRequest(t *testing.T) {
	for text, want := range map[string]string{
		`{"version": 1, "op": "attach", "id": "c", "policy": "mru", "later": 1}`: "<nil>",
		`{"version": 2, "op": "attach", "id": "c"}`:                              "speaks protocol 1, not 2",
		`{"version": 1, "op": "evict", "id": "c"}`:                               `no operation "evict"`,
		`{"version": 1, "op": "sync"}`:                                           "has no id",
		`attach c`:                                                               "not a JSON request",
		`{"id": "` + strings.Repeat("c", maxMessageBytes) + `"}`:                 "at most 65536 bytes",
	} {
		if _, err := ReadRequest(strings.NewReader(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.80s: got %v, want %s", text, err, want)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add(`{"version": 1, "op": "attach", "id": "../c.1", "cgroup": "/a", "params": {"skip": "1"}, "max_pages": 9}`)
	f.Fuzz(func(t *testing.T, text string) {
		req, err := ReadRequest(strings.NewReader(text))
		if err != nil {
			return
		}
		again, err := json.Marshal(req)
		if err != nil || req.ID == "" || req.Version != protocolVersion {
			t.Fatalf("accepted %+v: %v", req, err)
		}
		if same, err := ReadRequest(bytes.NewReader(again)); err == nil && !cmp.Equal(same, req, cmpopts.EquateEmpty()) {
			t.Fatalf("%+v came back as %+v", req, same)
		}
	})
}
