#!/bin/sh
# dpkg passes "remove", and rpm the number of versions that will be left.
set -eu

# A failure stops the removal, since Docker may still need the programs.
case $1 in
remove | 0) /usr/bin/cachebpf uninstall --reload ;;
esac
