apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cachebpf
  labels:
    app.kubernetes.io/name: cachebpf
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: cachebpf
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # A node has room for one agent at a time.
      maxSurge: 0
      maxUnavailable: 10%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cachebpf
      annotations:
        cachebpf.policy: none
        kubectl.kubernetes.io/default-container: nri
    spec:
      # The plugin finds a container's cgroup, and the agent its files, through /proc.
      hostPID: true
      # They use no network, and need not wait for the cluster's.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: nri
          image: cachebpf
          command: [cachebpf-nri, -config, /etc/cachebpf/nri.toml]
          # A privileged container is also in the host's cgroup namespace.
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          volumeMounts:
            - {name: state, mountPath: /run/cachebpf}
            - {name: history, mountPath: /var/lib/cachebpf}
            - {name: bpffs, mountPath: /sys/fs/bpf}
            - {name: config, mountPath: /etc/cachebpf, readOnly: true}
            - {name: nri, mountPath: /var/run/nri}
        - name: agent
          image: cachebpf
          command: [cachebpf, agent]
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          # No memory limit: the policies' tables are charged to whoever loads them.
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          volumeMounts:
            - {name: state, mountPath: /run/cachebpf}
            - {name: history, mountPath: /var/lib/cachebpf}
            - {name: bpffs, mountPath: /sys/fs/bpf}
            - {name: config, mountPath: /etc/cachebpf, readOnly: true}
      volumes:
        - name: state
          hostPath: {path: /run/cachebpf, type: DirectoryOrCreate}
        - name: history
          hostPath: {path: /var/lib/cachebpf, type: DirectoryOrCreate}
        - name: bpffs
          hostPath: {path: /sys/fs/bpf, type: Directory}
        # The directory, because the runtime makes a new socket at each start.
        - name: nri
          hostPath: {path: /var/run/nri, type: DirectoryOrCreate}
        - name: config
          configMap: {name: cachebpf}
