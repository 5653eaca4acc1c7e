# docs/kubernetes.md explains these, and docs/rollout.md uses them step by step.

# No image is published: "make image" builds one. Both keys are required.
image:
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The NRI plugin's config. As it is here, every pod may choose a policy, and none gets one unasked.
plugin:
  # Lets a change of the defaults reach the containers that are running.
  apply_to_running: true
  # Annotations for all containers, such as {policy: observe}.
  defaults: {}
  # The same, by namespace.
  namespace_defaults:
    kube-system: {policy: none}
  # allowed_namespaces: [search, databases]

# The host's config, /etc/cachebpf/config.toml.
config:
  engine: auto
  # allowed_policies: [auto, observe]
  # limits: {max_memory: 2%}

# Compiled policies by name, in base64: --set-file customPolicies.clock=<(base64 -w0 clock.policy)
customPolicies: {}

# Nodes that have the label nodeLabel get these settings, laid over those above.
# While all three are empty, the label means nothing.
canary:
  nodeLabel: cachebpf-canary
  image: {}
  plugin: {}
  config: {}

nodeSelector:
  kubernetes.io/os: linux
affinity: {}
tolerations:
  - operator: Exists
priorityClassName: system-node-critical
maxUnavailable: 10%
podAnnotations: {}
podLabels: {}

# Set no memory limit: the policies' tables are charged to whoever loads them, and limits.max_memory bounds them.
resources:
  nri:
    requests: {cpu: 10m, memory: 64Mi}
  agent:
    requests: {cpu: 100m, memory: 64Mi}
  metrics:
    requests: {cpu: 10m, memory: 32Mi}

# Serves /metrics on each node's own address, with no authentication.
metrics:
  enabled: false
  port: 9847

# These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# After an uninstall, detach all policies on the selected nodes.
cleanup:
  enabled: true
  timeoutSeconds: 280
