#!/bin/sh
# usage: sudo backup.sh IMAGE DIR >backup.tar
# Archives DIR with a small cache, in which the oldest pages make room for new ones.
# The backup matters more than its policy, so it runs even if that cannot be attached.
# Any image with tar will do.
set -eu
podman run --rm --network none --log-driver none \
	--memory 64m --volume "$2:/src:ro" \
	--annotation cachebpf.policy=fifo \
	--annotation cachebpf.on-error=continue \
	"$1" tar -C /src -cf - .
