{{- define "cachebpf.monitoringMetadata" -}}
metadata:
  name: {{ .name }}
  namespace: {{ .root.Release.Namespace | quote }}
  labels: {{ merge dict (default dict .labels) (include "cachebpf.labels" .root | fromYaml) | toJson }}
{{- end }}
{{- if .Values.podMonitor.enabled }}
{{- if not .Values.metrics.enabled }}
{{- fail "the PodMonitor has nothing to scrape; set metrics.enabled too" }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "cachebpf.monitoringMetadata" (dict "root" . "name" "cachebpf" "labels" .Values.podMonitor.labels) }}
spec:
  selector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [cachebpf, cachebpf-canary]}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
      # namespace, pod and container are to name the workload, not cachebpf's own pod.
      honorLabels: true
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance}
        - {targetLabel: job, replacement: cachebpf}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "cachebpf.monitoringMetadata" (dict "root" . "name" "cachebpf" "labels" .Values.prometheusRule.labels) }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "cachebpf.monitoringMetadata" (dict "root" . "name" "cachebpf-dashboard" "labels" .Values.dashboard.labels) }}
data:
  cachebpf.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
