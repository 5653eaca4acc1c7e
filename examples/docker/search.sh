#!/bin/sh
# usage: search.sh IMAGE DIR MEMORY
# Searches DIR again and again, in a container whose cache is too small for it.
# auto finds a policy that keeps most of the files cached, where the kernel's would keep none.
# Any image with sh and grep will do. Stop it with: docker rm -f search
set -eu
docker run --detach --name search --network none \
	--memory "$3" --volume "$2:/src:ro" \
	--annotation cachebpf.policy=auto \
	"$1" sh -c 'while true; do grep -r TODO /src | wc -l; sleep 5; done'
echo 'Watch it with: sudo cachebpf top' >&2
