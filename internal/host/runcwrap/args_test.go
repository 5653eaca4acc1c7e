package runcwrap

import (
	"slices"
	"strings"
	"testing"
)

func TestBundle(t *testing.T) {
	for line, want := range map[string]string{
		"--root /r --log /l --log-format json --systemd-cgroup create --bundle /b --pid-file /p id": "/b",
		"create --bundle=/b id":             "/b",
		"create -bundle /b id":              "/b",
		"run -d -b /b id":                   "/b",
		"run id -b=/b":                      "/b",
		"create id":                         ".",
		"create --pid-file -b id":           ".",
		"create -- -b /b":                   ".",
		"--root create create -b create id": "create",
		"--platform kvm create -b /b id":    "/b",
		"--root create list":                "",
		"--debug delete create":             "",
		"exec id run -b /b":                 "",
		"restore -b /b id":                  "",
		"-=create":                          "",
		"features":                          "",
		"--version":                         "",
		"--log":                             "",
		"":                                  "",
	} {
		if got := parseArgs(strings.Fields(line)).bundle; got != want {
			t.Errorf("%q: got bundle %q, want %q", line, got, want)
		}
	}
}

func TestRuntimeFlag(t *testing.T) {
	for line, want := range map[string]string{
		"--cachebpf-runtime=crun --debug list": "crun --debug list",
		"--cachebpf-runtime /bin/crun list":    "/bin/crun list",
		"exec id --cachebpf-runtime=/bin/sh":   "runc exec id --cachebpf-runtime=/bin/sh",
	} {
		inv := parseArgs(strings.Fields(line))
		if got := inv.runtime + " " + strings.Join(inv.args, " "); got != want {
			t.Errorf("%q: runs %q, want %q", line, got, want)
		}
	}
}

func FuzzParseArgs(f *testing.F) {
	f.Add("--log /l create -b /b id")
	f.Add("- -- = -= --cachebpf-runtime")
	f.Fuzz(func(t *testing.T, line string) {
		args := strings.Split(line, " ")
		inv := parseArgs(args)
		if !strings.Contains(args[0], "cachebpf-runtime") && (inv.runtime != DefaultRuntime || !slices.Equal(inv.args, args)) {
			t.Errorf("%q became %s %q", args, inv.runtime, inv.args)
		}
		if inv.bundle != "" && !slices.Contains(args, "create") && !slices.Contains(args, "run") {
			t.Errorf("%q would edit %s", args, inv.bundle)
		}
	})
}
