#!/bin/sh
# usage: sudo backup.sh IMAGE DIR >backup.tar
# Archives DIR with a small cache, so that the backup does not push out what others have cached.
# The backup matters more than its cap, so it runs even if that cannot be set.
# Any image with tar will do.
set -eu
podman run --rm --network none --log-driver none --volume "$2:/src:ro" \
	--annotation cachebpf.max-cache=64m \
	--annotation cachebpf.on-error=continue \
	"$1" tar -C /src -cf - .
