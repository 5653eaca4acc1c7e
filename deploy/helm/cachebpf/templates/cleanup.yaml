{{- /*
Policies outlive the DaemonSet's pods, so that an upgrade does not disturb them. After an uninstall, a
second DaemonSet therefore detaches them on each node. Helm does not wait for a DaemonSet, so a Job does.
*/}}
{{- define "cachebpf.cleanupMetadata" -}}
metadata:
  name: cachebpf-cleanup
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cachebpf.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: post-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- define "cachebpf.unprivileged" -}}
{{ include "cachebpf.image" . }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65534
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
{{- if .Values.cleanup.enabled }}
apiVersion: apps/v1
kind: DaemonSet
{{ include "cachebpf.cleanupMetadata" . }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: cachebpf-cleanup
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cachebpf-cleanup
    spec:
      hostPID: true
      automountServiceAccountToken: false
      {{- include "cachebpf.podSettings" .Values | nindent 6 }}
      # Until the plugin has gone, it could attach another policy.
      {{- include "cachebpf.affinity" (dict "affinity" .Values.affinity "after" (list "cachebpf" "cachebpf-canary")) | nindent 6 }}
      initContainers:
        - name: detach
          command: [cachebpf, uninstall]
          {{- include "cachebpf.access" .Values | nindent 10 }}
      containers:
        - name: idle
          command: [cachebpf-cleanup, idle]
          {{- include "cachebpf.unprivileged" .Values | nindent 10 }}
      volumes:
        {{- include "cachebpf.hostVolumes" . | nindent 8 }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "cachebpf.cleanupMetadata" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "cachebpf.cleanupMetadata" . }}
rules:
  - {apiGroups: [apps], resources: [daemonsets], resourceNames: [cachebpf-cleanup], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "cachebpf.cleanupMetadata" . }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cachebpf-cleanup}
subjects:
  - {kind: ServiceAccount, name: cachebpf-cleanup, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: batch/v1
kind: Job
{{ include "cachebpf.cleanupMetadata" . }}
    helm.sh/hook-weight: "1"
spec:
  activeDeadlineSeconds: {{ .Values.cleanup.timeoutSeconds | int }}
  template:
    spec:
      serviceAccountName: cachebpf-cleanup
      restartPolicy: Never
      {{- include "cachebpf.podSettings" .Values | nindent 6 }}
      containers:
        - name: await
          command: [cachebpf-cleanup, await, cachebpf-cleanup]
          {{- include "cachebpf.unprivileged" .Values | nindent 10 }}
{{- end }}
