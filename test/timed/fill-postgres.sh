#!/bin/sh
# usage: fill-postgres.sh DIR
# Makes a database of 247 MiB in DIR, with its programs, for a limit of 96 MiB.
set -eu
# The tests that need it are not among those of `make test`, and say what is missing.
command -v micromamba >/dev/null || exit 0
mkdir "$1"
cp -R "$(CGO_ENABLED=0 go run ./test/lab/cmd/lab tool postgres)" "$1/programs"
cp test/bench/workloads/postgres.sh "$1"
cd "$1"
unshare --user --map-user=65534 sh postgres.sh fill 16 24 >/dev/null
