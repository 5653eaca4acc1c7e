#!/bin/sh
# usage: build-release.sh OUT
# Builds the release whose formats are version 1, as OUT/old/cachebpf, and compiles the example policy with it.
set -eu
out=$1 source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
test/upgrade/unpack-release.sh "$source"
cd "$source"
CGO_ENABLED=0 go build -ldflags='-s -w' -o "$out/old/" ./cmd/cachebpf
"$out/old/cachebpf" build examples/policy/clock.bpf.c -o "$out/"
