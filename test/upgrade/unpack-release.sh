#!/bin/sh
# usage: unpack-release.sh DIR
# Writes the source of the release whose formats are version 1 into DIR.
set -eu
release=c526062
git cat-file -e "$release^{commit}" || { echo "this clone lacks commit $release: run git fetch --unshallow" >&2; exit 1; }
git archive "$release" | tar -x -C "$1"
