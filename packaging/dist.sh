#!/bin/bash
# Builds the static programs and the packages into dist/. "make dist" runs it,
# with nfpm on the PATH; docs/install.md describes the variables.
set -euo pipefail
cd "$(dirname "$0")/.."

VERSION=$(packaging/version.sh)
export VERSION CGO_ENABLED=0
ldflags="-s -w -X github.com/cachebpf/cachebpf/internal/version.version=v$VERSION"

rm -rf dist
mkdir -p dist/stage/man
for ARCH in ${ARCHES:-amd64 arm64}; do
	echo "building cachebpf $VERSION for $ARCH" >&2
	GOOS=linux GOARCH=$ARCH go build -trimpath="${TRIMPATH:-true}" -ldflags="$ldflags" -o "dist/linux_$ARCH/" ./cmd/...
done

# The completions and the man pages come from the commands' own help.
go build -tags=manpages -trimpath="${TRIMPATH:-true}" -ldflags="$ldflags" -o dist/stage/ ./cmd/cachebpf
for shell in bash zsh fish; do
	dist/stage/cachebpf completion $shell >dist/stage/completion.$shell
done
dist/stage/cachebpf man-pages dist/stage/man
gzip -9n dist/stage/man/*

for ARCH in ${ARCHES:-amd64 arm64}; do
	for format in ${FORMATS:-deb rpm}; do
		ARCH=$ARCH nfpm package --config packaging/nfpm.yaml --packager "$format" --target dist/ >&2
	done
done
rm -r dist/stage
(cd dist && sha256sum linux_*/* cachebpf* >SHA256SUMS)
