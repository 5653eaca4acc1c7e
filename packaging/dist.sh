#!/bin/bash
# Builds the static programs and the packages into dist/. "make dist" runs it,
# with nfpm on the PATH; docs/install.md describes the variables.
set -euo pipefail
cd "$(dirname "$0")/.."

# Untagged builds sort by their commit's time, and below every release.
untagged() {
	TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=0.0.0-git%cd.g%h 2>/dev/null || echo 0.0.0
}
VERSION=${VERSION:-$(git describe --tags --exact-match 2>/dev/null || untagged)}
export VERSION=${VERSION#v} CGO_ENABLED=0

rm -rf dist
mkdir -p dist/stage
for ARCH in ${ARCHES:-amd64 arm64}; do
	echo "building cachebpf $VERSION for $ARCH" >&2
	GOOS=linux GOARCH=$ARCH go build -trimpath="${TRIMPATH:-true}" -o "dist/linux_$ARCH/" \
		-ldflags="-s -w -X github.com/cachebpf/cachebpf/internal/version.version=v$VERSION" ./cmd/...
done

native=dist/linux_$(go env GOHOSTARCH)/cachebpf
if [ ! -e "$native" ]; then
	native=dist/stage/cachebpf
	go build -o "$native" ./cmd/cachebpf
fi
for shell in bash zsh fish; do
	"$native" completion $shell >dist/stage/completion.$shell
done

for ARCH in ${ARCHES:-amd64 arm64}; do
	for format in ${FORMATS:-deb rpm}; do
		ARCH=$ARCH nfpm package --config packaging/nfpm.yaml --packager "$format" --target dist/ >&2
	done
done
rm -r dist/stage
(cd dist && sha256sum linux_*/* cachebpf* >SHA256SUMS)
