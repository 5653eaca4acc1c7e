#!/bin/sh
# Runs once, in a guest whose disk is kept: gives each runtime the lab's images.
set -eu
systemctl start containerd
podman load --quiet --input /opt/images/cachebpf-demo.tar &
podman=$!
docker load --quiet --input /opt/images/cachebpf-demo.tar
for image in /opt/images/*.tar; do
	ctr --namespace k8s.io images import "$image"
done
wait $podman
systemctl stop docker.socket docker containerd
sync
