# Values that switch on each part of the chart.
plugin:
  defaults: {policy: observe, max-idle: 1h}
  namespace_defaults:
    db: {drop: ["*.wal", '"{{ x }}" <&>'], param: {half-life: 4}}
config:
  limits: {max_attachments: 1000000}
canary:
  image: {tag: 2}
  plugin:
    defaults: {policy: auto}
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions: [{key: disk, operator: Exists}]
imagePullSecrets: [{name: registry}]
podAnnotations: {team: platform}
metrics: {enabled: true}
podMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true}
dashboard: {enabled: true}
