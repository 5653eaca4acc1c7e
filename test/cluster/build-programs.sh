#!/bin/sh
# usage: build-programs.sh OUT
# Makes what the image's compile stage would, in OUT/new/out, and the same for the first release in
# OUT/old/out, with that release's manifests beside it. OUT/clock.policy is a custom policy.
set -eu
out=$1 source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
export CGO_ENABLED=0
go build -ldflags='-s -w' -o "$out/new/out/" ./cmd/cachebpf ./cmd/cachebpf-nri ./internal/cmd/cachebpf-cleanup
"$out/new/out/cachebpf" build examples/policy/clock.bpf.c -o "$out/"
test/upgrade/unpack-release.sh c526062 "$source"
cd "$source"
go build -ldflags='-s -w' -o "$out/old/out/" ./cmd/cachebpf ./cmd/cachebpf-nri
cp -R deploy "$out/old/"
