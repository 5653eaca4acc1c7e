{{- /* The canary nodes get a DaemonSet of their own. Its pod waits for the other's to go, and the reverse: a node has room for one agent. */}}
{{- $sets := list (dict "name" "cachebpf" "values" .Values) }}
{{- $canary := pick .Values.canary "image" "plugin" "config" }}
{{- if or $canary.image $canary.plugin $canary.config }}
{{- $label := .Values.canary.nodeLabel }}
{{- $sets = list
  (dict "name" "cachebpf" "values" .Values "nodes" (dict "key" $label "operator" "DoesNotExist"))
  (dict "name" "cachebpf-canary" "values" (mergeOverwrite (deepCopy .Values.AsMap) $canary)
    "nodes" (dict "key" $label "operator" "Exists") "after" (list "cachebpf")) }}
{{- end }}
{{- range $set := $sets }}
{{- with $set.values }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $set.name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "cachebpf.labels" $ | nindent 4 }}
{{ include "cachebpf.files" . }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $set.name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    app.kubernetes.io/name: {{ $set.name }}
    {{- include "cachebpf.labels" $ | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $set.name }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: {{ .maxUnavailable }}
  template:
    metadata:
      labels: {{ merge (dict "app.kubernetes.io/name" $set.name) (default dict .podLabels) | toJson }}
      annotations:
        cachebpf.policy: none
        kubectl.kubernetes.io/default-container: nri
        # A change of the config rolls the pods.
        checksum/config: {{ include "cachebpf.files" . | sha256sum }}
        {{- with .podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      # The plugin finds a container's cgroup, and the agent its files, through /proc.
      hostPID: true
      automountServiceAccountToken: false
      {{- include "cachebpf.podSettings" . | nindent 6 }}
      {{- include "cachebpf.affinity" (dict "affinity" .affinity "nodes" $set.nodes "after" $set.after) | nindent 6 }}
      containers:
        - name: nri
          command: [cachebpf-nri, -config, /etc/cachebpf/nri.toml]
          resources: {{ toJson .resources.nri }}
          {{- include "cachebpf.access" . | nindent 10 }}
            {{- include "cachebpf.configMounts" . | nindent 12 }}
            - {name: nri, mountPath: /var/run/nri}
        - name: agent
          command: [cachebpf, agent]
          resources: {{ toJson .resources.agent }}
          {{- include "cachebpf.access" . | nindent 10 }}
            {{- include "cachebpf.configMounts" . | nindent 12 }}
        {{- if .metrics.enabled }}
        - name: metrics
          command: [cachebpf, metrics, "--listen=[$(POD_IP)]:{{ .metrics.port }}"]
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          ports:
            - {name: metrics, containerPort: {{ .metrics.port }}}
          resources: {{ toJson .resources.metrics }}
          {{- include "cachebpf.access" . | nindent 10 }}
            {{- include "cachebpf.configMounts" . | nindent 12 }}
        {{- end }}
      volumes:
        {{- include "cachebpf.hostVolumes" . | nindent 8 }}
        # The directory, because the runtime makes a new socket at each start.
        - name: nri
          hostPath: {path: /var/run/nri, type: DirectoryOrCreate}
        - name: config
          configMap: {name: {{ $set.name }}}
{{- end }}
{{- end }}
