{{/* Objects have fixed names: a node has room for one cachebpf, and the chart can then take over the kustomize base's DaemonSet. */}}

{{- define "cachebpf.labels" -}}
app.kubernetes.io/part-of: cachebpf
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* The image's keys of a container, from values. */}}
{{- define "cachebpf.image" -}}
{{- if not (and .image.repository .image.tag) }}
{{- fail "no image is published: build one with `make image`, and set image.repository and image.tag" }}
{{- end -}}
image: {{ printf "%s:%s" .image.repository (toJson .image.tag | trimAll "\"") | quote }}
imagePullPolicy: {{ .image.pullPolicy }}
{{- end }}

{{/* A table as TOML's dotted keys. Helm's toToml would write 256 as 256.0, and JSON's strings, numbers and lists are TOML's too. */}}
{{- define "cachebpf.toml" -}}
{{- range $key, $value := .table }}
{{- $path := printf "%s%s" (default "" $.prefix) (toJson $key) }}
{{- if kindIs "map" $value }}
{{- include "cachebpf.toml" (dict "table" $value "prefix" (printf "%s." $path)) }}
{{- else if not (kindIs "invalid" $value) }}
{{- printf "%s = %s\n" $path (toJson $value) }}
{{- end }}
{{- end }}
{{- end }}

{{/* The content of the ConfigMap, from values. */}}
{{- define "cachebpf.files" -}}
data:
  config.toml: {{ include "cachebpf.toml" (dict "table" .config) | toYaml | indent 2 | trim }}
  nri.toml: {{ include "cachebpf.toml" (dict "table" .plugin) | toYaml | indent 2 | trim }}
{{- with .customPolicies }}
binaryData:
  {{- range $name, $content := . }}
  {{ $name }}.policy: {{ nospace $content | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{/* What each container needs to reach the policies, from values. */}}
{{- define "cachebpf.access" -}}
{{ include "cachebpf.image" . }}
# A privileged container is also in the host's cgroup namespace.
securityContext:
  privileged: true
  readOnlyRootFilesystem: true
volumeMounts:
  - {name: state, mountPath: /run/cachebpf}
  - {name: history, mountPath: /var/lib/cachebpf}
  - {name: bpffs, mountPath: /sys/fs/bpf}
{{- end }}

{{- define "cachebpf.hostVolumes" -}}
- name: state
  hostPath: {path: /run/cachebpf, type: DirectoryOrCreate}
- name: history
  hostPath: {path: /var/lib/cachebpf, type: DirectoryOrCreate}
- name: bpffs
  hostPath: {path: /sys/fs/bpf, type: Directory}
{{- end }}

{{/* Anyone may write to the directory of a ConfigMap's volume, and cachebpf loads no policy from below such a one. So with policies, each file is mounted by itself. */}}
{{- define "cachebpf.configMounts" -}}
{{- if .customPolicies -}}
- {name: config, mountPath: /etc/cachebpf/config.toml, subPath: config.toml, readOnly: true}
- {name: config, mountPath: /etc/cachebpf/nri.toml, subPath: nri.toml, readOnly: true}
{{- range $name, $_ := .customPolicies }}
- {name: config, mountPath: /etc/cachebpf/policies/{{ $name }}.policy, subPath: {{ $name }}.policy, readOnly: true}
{{- end }}
{{- else -}}
- {name: config, mountPath: /etc/cachebpf, readOnly: true}
{{- end }}
{{- end }}

{{/* What the chart's pods have in common, from values. */}}
{{- define "cachebpf.podSettings" -}}
# They need not wait for the cluster's network.
hostNetwork: true
enableServiceLinks: false
priorityClassName: {{ .priorityClassName | quote }}
nodeSelector: {{ toJson .nodeSelector }}
tolerations: {{ toJson .tolerations }}
{{- with .imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{/* The user's affinity, narrowed to nodes that match .nodes, and that run no pod with one of the names .after. */}}
{{- define "cachebpf.affinity" -}}
{{- $affinity := deepCopy (default dict .affinity) }}
{{- $key := "requiredDuringSchedulingIgnoredDuringExecution" }}
{{- with .nodes }}
{{- $terms := list }}
{{- range $term := dig "nodeAffinity" $key "nodeSelectorTerms" (list dict) $affinity }}
{{- $terms = append $terms (set $term "matchExpressions" (append (default list $term.matchExpressions) $.nodes)) }}
{{- end }}
{{- $_ := set $affinity "nodeAffinity" (set (default dict $affinity.nodeAffinity) $key (dict "nodeSelectorTerms" $terms)) }}
{{- end }}
{{- with .after }}
{{- $selector := dict "matchExpressions" (list (dict "key" "app.kubernetes.io/name" "operator" "In" "values" .)) }}
{{- $terms := append (dig "podAntiAffinity" $key list $affinity) (dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $selector) }}
{{- $_ := set $affinity "podAntiAffinity" (set (default dict $affinity.podAntiAffinity) $key $terms) }}
{{- end }}
{{- with $affinity -}}
affinity: {{ toJson . }}
{{- end }}
{{- end }}
