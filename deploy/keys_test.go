package deploy

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"testing"

	"k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

func checkKey(key string) error {
	return validation.ValidateAnnotations(map[string]string{key: ""}, field.NewPath("annotations")).ToAggregate()
}

func TestAScopedParameterIsSpeltWithHyphens(t *testing.T) {
	for key, valid := range map[string]bool{
		"cachebpf.param.half_life": true, "cachebpf.param.half-life/container.db": true, "cachebpf.param.half_life/container.db": false,
	} {
		if err := checkKey(key); (err == nil) != valid {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func TestKubernetesTakesEveryKeyInTheManual(t *testing.T) {
	// A key that is given a value, as a flag, in YAML or in JSON.
	assignment := regexp.MustCompile(`(cachebpf\.[\w./-]+)(=|"?: |":)`)
	checked := 0
	for _, root := range []string{"../README.md", "../docs", "../examples", "."} {
		err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || filepath.Ext(path) == ".go" {
				return err
			}
			for _, match := range assignment.FindAllStringSubmatch(read(t, path), -1) {
				checked++
				if err := checkKey(match[1]); err != nil {
					t.Errorf("%s: %v", path, err)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if checked < 20 {
		t.Errorf("found only %d keys", checked)
	}
}
