#!/bin/sh
# usage: tree.sh LINUX_TARBALL OUT
# Writes OUT/tree.img: the core of Linux, its file systems and its networking.
set -eu
tarball=$1
mkdir "$2/tree"
cd "$2"
tar -C tree --strip-components=1 --wildcards --no-wildcards-match-slash -xf "$tarball" \
	'*/block' '*/crypto' '*/drivers/net' '*/fs' '*/kernel' '*/lib' '*/mm' '*/net' '*/security'
mke2fs -q -t ext4 -b 4096 -E assume_storage_prezeroed=1 -d tree tree.img 1G
rm -r tree
