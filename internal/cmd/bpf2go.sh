#!/bin/sh
# usage: bpf2go.sh [BPF2GO FLAG]... NAME SOURCE
# For go generate: compiles one of cachebpf's own BPF programs, and writes its Go types.
# One version of clang, so that the committed objects can be compared with fresh ones.
set -eu
root=$(dirname "$0")/../..
exec go tool bpf2go -cc clang-19 -target bpfel -no-strip -no-global-types "$@" -- \
	-mcpu=v3 -Wall -Werror -I"$root/bpf/include" -I"$root/internal/pagecache/bpf" \
	-idirafter /usr/include/x86_64-linux-gnu
