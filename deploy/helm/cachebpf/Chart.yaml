apiVersion: v2
name: cachebpf
description: A page-cache eviction policy for each container
type: application
version: 0.1.0
kubeVersion: ">=1.27.0-0"
home: https://github.com/cachebpf/cachebpf
