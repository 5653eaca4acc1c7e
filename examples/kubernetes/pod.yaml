# "scan" loops over a file that is larger than its memory limit, under auto.
# "sidecar" opts out, and keeps the kernel's own policy.
apiVersion: v1
kind: Pod
metadata:
  name: scan
  annotations:
    cachebpf.policy: auto
    cachebpf.policy/container.sidecar: none
spec:
  containers:
    - name: scan
      image: busybox
      command:
        - sh
        - -c
        - |
          dd if=/dev/zero of=/file bs=1M count=80 oflag=direct
          while cat /file >/dev/null; do grep ^read_bytes /proc/$$$$/io; sleep 5; done
      resources:
        limits:
          memory: 64Mi
    - name: sidecar
      image: busybox
      command: [sleep, "3600"]
