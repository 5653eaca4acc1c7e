#!/bin/sh
# usage: build-release.sh OUT
# Builds the release whose formats are version 1, as OUT/old/cachebpf, and compiles the example policy with it.
set -eu
release=c526062 out=$1
git cat-file -e "$release^{commit}" || { echo "this clone lacks commit $release: run git fetch --unshallow" >&2; exit 1; }
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
git archive "$release" | tar -x -C "$source"
cd "$source"
CGO_ENABLED=0 go build -ldflags='-s -w' -o "$out/old/" ./cmd/cachebpf
"$out/old/cachebpf" build examples/policy/clock.bpf.c -o "$out/"
