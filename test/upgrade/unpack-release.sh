#!/bin/sh
# usage: unpack-release.sh COMMIT DIR
# Writes the source of an earlier release into DIR.
set -eu
git cat-file -e "$1^{commit}" || { echo "this clone lacks commit $1: run git fetch --unshallow" >&2; exit 1; }
mkdir -p "$2"
git archive "$1" | tar -x -C "$2"
