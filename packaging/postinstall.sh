#!/bin/sh
# dpkg passes "configure" and, in an upgrade, the old version. rpm passes the
# number of versions that are installed now.
set -eu

case "$1:${2:-}" in
configure: | 1: | abort-remove:*) targets= ;;
# An upgrade keeps the operator's choice of runtimes, and restarts only the agent.
configure:* | [0-9]*)
	[ -e /etc/systemd/system/cachebpf-agent.service ] || exit 0
	targets=agent
	;;
*) exit 0 ;;
esac

# A runtime's broken config must not leave the package half installed.
/usr/bin/cachebpf install --reload ${targets:+"$targets"} ||
	echo "cachebpf is installed but not set up. Fix the above, then run: sudo cachebpf install --reload" >&2
