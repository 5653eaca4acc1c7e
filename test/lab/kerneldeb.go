package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
)

// debOverrides name the kernel apart from the distribution's, and leave out
// the signing keys that only the distribution has.
const debOverrides = `CONFIG_LOCALVERSION="-cachebpf"
CONFIG_MODULE_SIG_KEY="certs/signing_key.pem"
CONFIG_SYSTEM_TRUSTED_KEYS=""
CONFIG_SYSTEM_REVOCATION_KEYS=""
`

// KernelDeb builds the patched kernel from a config, and writes its image and
// headers packages to dist/.
func (l *Lab) KernelDeb(ctx context.Context, config string) error {
	if config == "" {
		return errors.New("name a kernel config, as in CONFIG=/boot/config-$(uname -r)")
	}
	options, err := os.ReadFile(config)
	if err != nil {
		return err
	}
	if !bytes.Contains(options, []byte("\nCONFIG_")) {
		return fmt.Errorf("%s is not a kernel config in plain text: use one such as /boot/config-$(uname -r)", config)
	}
	if err := l.Install(ctx, "source", "kernel", "kernel-deb"); err != nil {
		return err
	}
	defer progress("building the kernel's packages")()
	return l.withSource(ctx, func(src string) error {
		// kbuild writes the packages beside its output directory.
		parent := filepath.Join(filepath.Dir(src), "deb")
		out := filepath.Join(parent, "build")
		given, overrides := filepath.Join(parent, "given.config"), filepath.Join(parent, "overrides.config")
		if err := errors.Join(os.MkdirAll(out, 0o755), os.MkdirAll(l.path("dist"), 0o755),
			os.WriteFile(given, options, 0o644), os.WriteFile(overrides, []byte(debOverrides), 0o644)); err != nil {
			return err
		}
		if err := l.mergeConfig(ctx, src, out, given, overrides); err != nil {
			return err
		}
		build := kbuild(ctx, src, out, "bindeb-pkg")
		build.Env = append(os.Environ(), "DEB_BUILD_PROFILES=pkg.linux-upstream.nokerneldbg")
		if err := run(build); err != nil {
			return err
		}
		packages, err := filepath.Glob(filepath.Join(parent, "linux-*-cachebpf_*.deb"))
		if err != nil {
			return err
		}
		if err := run(command(ctx, "mv", append([]string{"-t", l.path("dist")}, packages...)...)); err != nil {
			return err
		}
		for _, path := range packages {
			log.Print("wrote dist/", filepath.Base(path))
		}
		return nil
	})
}
