#!/bin/sh
# usage: lend-go.sh OUT
# The guest cannot download Go or modules, and emulation makes compiling slow. So this writes the host's
# toolchain to OUT/go, the modules to OUT/mod, and a build cache to OUT/cache. That has all but the
# programs' own packages, which the guest compiles and links.
set -eu
out=$1
cp -RL "$(go env GOROOT)" "$out/go"
chmod -R u+w "$out/go"
rm -rf "$out/go/test" "$out/go/api" "$out/go/src/cmd"
go mod download
GOPROXY=file://$(go env GOMODCACHE)/cache/download
export GOPROXY GOSUMDB=off GOMODCACHE="$out/mod" GOCACHE="$out/cache" GOFLAGS=-modcacherw CGO_ENABLED=0
go mod download
for GOARCH in amd64 arm64; do
	export GOARCH
	go list -deps -f '{{if .DepOnly}}{{.ImportPath}}{{end}}' ./cmd/... ./internal/cmd/cachebpf-cleanup | xargs go build -trimpath
done
