#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# usage: apply.sh TREE
#
# Adds cachebpf to a Linux 6.12 source tree, or brings an earlier version up to
# date. Only files whose content changes are written, so rebuilds stay short. If
# the patch does not fit, the tree is left as it was.
set -eu

die() {
	echo "apply.sh: $*" >&2
	exit 1
}

if [ $# -ne 1 ]; then
	echo "usage: $0 TREE" >&2
	exit 2
fi
tree=$1
here=$(cd "$(dirname "$0")" && pwd)
# What the last run did: its patch, and the names of the files it added.
state=$tree/.cachebpf

if [ ! -f "$tree/Makefile" ] || [ ! -f "$tree/mm/vmscan.c" ]; then
	die "$tree is not a Linux source tree: name the directory that holds mm/ and the top Makefile"
fi
version=$(awk '$1 == "VERSION" { v = $3 } $1 == "PATCHLEVEL" { print v "." $3; exit }' "$tree/Makefile")
[ "$version" = 6.12 ] || die "$tree is Linux $version: cachebpf needs a 6.12 tree"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
new=$work/new
mkdir "$new"

# The patches are tried on copies of the files that they touch.
for patch in "$state/hooks.patch" "$here/hooks.patch"; do
	[ ! -f "$patch" ] || sed -n 's|^+++ [^/]*/\([^[:space:]]*\).*|\1|p' "$patch"
done | while read -r file; do
	install -D -m 644 "$tree/$file" "$new/$file"
done
try_patch() {
	patch -d "$new" -p1 --force --silent --no-backup-if-mismatch "$@" >&2
}
if [ -f "$state/hooks.patch" ]; then
	try_patch --reverse <"$state/hooks.patch" ||
		die "the hooks in $tree were edited after they were applied: undo that, or start from a fresh tree"
fi
try_patch <"$here/hooks.patch" ||
	die "hooks.patch does not fit $tree: use a 6.12 tree without other changes to these files"

(cd "$here" && find include mm -type f) >"$work/files"
cp -R "$here/include" "$here/mm" "$new"

(cd "$new" && find . -type f) | while read -r file; do
	cmp -s "$new/$file" "$tree/$file" || install -D -m 644 "$new/$file" "$tree/$file"
done
if [ -f "$state/files" ]; then
	grep -vxFf "$work/files" "$state/files" | while read -r file; do
		rm -f "$tree/$file"
	done
fi
mkdir -p "$state"
cp "$here/hooks.patch" "$work/files" "$state"
