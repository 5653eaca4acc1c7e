#!/bin/sh
# usage: build-examples.sh OUT
# Builds the Go package's examples in a module of their own, as OUT/examples.test.
# Their "Prints:" becomes "Output:", which makes Go run them and compare.
set -eu
out=$1 repo=$PWD module=$(mktemp -d)
trap 'rm -rf "$module"' EXIT
cd "$module"
sed 's|// Prints:|// Output:|' "$repo/example_host_test.go" >example_test.go
# The product's own requirements, so that nothing has to be downloaded.
cp "$repo/go.mod" "$repo/go.sum" .
go mod edit -module=example.com/user -require=github.com/cachebpf/cachebpf@v0.0.0 -replace=github.com/cachebpf/cachebpf="$repo"
CGO_ENABLED=0 go test -c -o "$out/examples.test" .
