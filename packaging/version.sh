#!/bin/bash
# Prints the version to build, without a "v": $VERSION, or else the commit's tag.
set -euo pipefail

# Untagged builds sort by their commit's time, and below every release.
untagged() {
	TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=0.0.0-git%cd.g%h 2>/dev/null || echo 0.0.0
}
version=${VERSION:-$(git describe --tags --exact-match 2>/dev/null || untagged)}
echo "${version#v}"
