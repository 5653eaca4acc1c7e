#!/bin/sh
# usage: build-releases.sh OUT
# Builds each earlier release as OUT/COMMIT/cachebpf, and compiles the example policy with it.
set -eu
out=$1 sources=$(mktemp -d)
trap 'rm -rf "$sources"' EXIT
for release in c526062 0971359; do
	test/upgrade/unpack-release.sh "$release" "$sources/$release"
	(
		cd "$sources/$release"
		CGO_ENABLED=0 go build -ldflags='-s -w' -o "$out/$release/" ./cmd/cachebpf
		"$out/$release/cachebpf" build examples/policy/clock.bpf.c -o "$out/$release/"
	)
done
