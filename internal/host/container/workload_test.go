package container

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestAPodsWorkloadIsItsOwners(t *testing.T) {
	for pod, want := range map[string]string{
		"web-7d4b9c8f6d-x2kqz": "web", "db-0": "db", "backup-29451234-7xk2p": "backup", "node-agent-p9q2w": "node-agent", "search-index": "search-index",
	} {
		if got := new(Names).Workload("id", "", "shop/"+pod+"/main"); got != "pod:shop/"+want+"/main" {
			t.Errorf("%s: got %s", pod, got)
		}
	}
}

func TestAContainerWithNoNameGoesByItsImage(t *testing.T) {
	for name, want := range map[string]string{"eager_turing": "image:ci:1", "eager_turing3": "image:ci:1", "my_db": "container:my_db", "": ""} {
		store := t.TempDir()
		bundle := filepath.Join(store, "id", "userdata")
		list := fmt.Sprintf(`[{"id":"id","names":[%q],"image":"abc","metadata":"{\"image-name\":\"ci:1\"}"}]`, name)
		if os.MkdirAll(bundle, 0o700) != nil || os.WriteFile(bundle+"/config.json", []byte("{}"), 0o600) != nil || os.WriteFile(store+"/containers.json", []byte(list), 0o600) != nil {
			t.Fatal("cannot make the store")
		}
		if got := new(Names).Workload("id", bundle, ""); got != want {
			t.Errorf("%q: got %q, want %q", name, got, want)
		}
	}
}
