metadata:
  name: scan
image:
  image: busybox
command: [sleep, "3600"]
linux:
  resources:
    memory_limit_in_bytes: 67108864
  security_context:
    namespace_options:
      network: 2
      pid: 1
