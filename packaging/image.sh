#!/bin/bash
# Builds the DaemonSet's image, as one name for all architectures. "make image"
# runs it; docs/kubernetes.md describes the variables.
set -euo pipefail
cd "$(dirname "$0")/.."

image=${IMAGE:-localhost/cachebpf:latest}
read -ra arches <<<"${ARCHES:-amd64 arm64}"
read -ra flags <<<"${BUILD_FLAGS:-}"
flags+=(--file=deploy/Containerfile --build-arg="VERSION=$(packaging/version.sh)"
	--platform="$(IFS=,; echo "${arches[*]/#/linux/}")")

if command -v podman >/dev/null; then
	# A build adds to a list that exists.
	if podman manifest exists "$image"; then podman manifest rm "$image"; fi
	podman build "${flags[@]}" --manifest="$image" .
	if [ -n "${PUSH:-}" ]; then podman manifest push --all "$image"; fi
elif docker buildx version >/dev/null 2>&1; then
	docker buildx build "${flags[@]}" --tag="$image" ${PUSH:+--push} .
else
	echo "make image needs Podman, or Docker with buildx; install one" >&2
	exit 1
fi
