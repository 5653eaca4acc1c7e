# A pod for crictl. It is in the node's network, so that it needs no CNI plugin.
metadata:
  name: scan
  namespace: default
  uid: cachebpf-example
annotations:
  cachebpf.policy: auto
linux:
  # If the runtime uses the systemd cgroup driver, add "cgroup_parent: system.slice".
  security_context:
    namespace_options:
      network: 2
