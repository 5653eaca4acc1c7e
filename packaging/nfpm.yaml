# The .deb and the .rpm. They hold no file of a runtime's: "cachebpf install"
# does the wiring, as it does after "go install".
name: cachebpf
arch: ${ARCH}
version: ${VERSION}
section: admin
maintainer: The cachebpf authors
homepage: https://github.com/cachebpf/cachebpf
license: Apache-2.0 AND GPL-2.0-only
description: |
  page-cache eviction policies for containers
  cachebpf lets each container of Docker, Podman or Kubernetes choose an eBPF
  eviction policy for its page cache, with one annotation.
umask: 0o022

contents:
  - src: dist/linux_${ARCH}/*
    dst: /usr/bin/
    expand: true
    file_info: {mode: 0755}
  - {src: dist/stage/completion.bash, dst: /usr/share/bash-completion/completions/cachebpf}
  - {src: dist/stage/completion.fish, dst: /usr/share/fish/vendor_completions.d/cachebpf.fish}
  - {src: dist/stage/completion.zsh, dst: /usr/share/zsh/vendor-completions/_cachebpf, packager: deb}
  - {src: dist/stage/completion.zsh, dst: /usr/share/zsh/site-functions/_cachebpf, packager: rpm}
  - {src: dist/stage/man/*, dst: /usr/share/man/man8/}
  - {src: README.md, dst: /usr/share/doc/cachebpf/README.md}
  - {src: docs/*.md, dst: /usr/share/doc/cachebpf/docs/}
  - {src: LICENSE, dst: /usr/share/doc/cachebpf/LICENSE}
  - {src: LICENSES/*, dst: /usr/share/doc/cachebpf/LICENSES/}

scripts:
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
