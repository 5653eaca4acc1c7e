#!/bin/sh
# Prints the host's own mirror, if it has one for Debian, and else Debian's.
set -eu
# shellcheck disable=SC2016 # apt expands it
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
echo "${mirror:-http://deb.debian.org/debian}"
