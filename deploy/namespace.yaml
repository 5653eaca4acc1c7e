apiVersion: v1
kind: Namespace
metadata:
  name: cachebpf
  labels:
    pod-security.kubernetes.io/enforce: privileged
