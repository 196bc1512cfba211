{{- define "qprop.monitoringMetadata" -}}
name: {{ .root.Release.Name }}-{{ .name }}
namespace: {{ .root.Release.Namespace }}
labels: {{- merge (dict) .labels (include "qprop.labels" .root | fromYaml) | toYaml | nindent 2 }}
{{- end }}

{{- with .Values.monitoring.podMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "qprop.monitoringMetadata" (dict "root" $ "name" "sidecars" "labels" .labels) | nindent 2 }}
spec:
  namespaceSelector: {{ empty $.Values.watchNamespaces | ternary (dict "any" true) (dict "matchNames" $.Values.watchNamespaces) | toJson }}
  selector:
    matchExpressions:
      - {key: qprop.dev/service, operator: Exists}
  podMetricsEndpoints:
    - {port: qprop-admin, interval: {{ .interval }}}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "qprop.monitoringMetadata" (dict "root" $ "name" "operator" "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "qprop.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - {port: qprop-admin, interval: {{ .interval }}}
{{- end }}
{{- end }}

{{- with .Values.monitoring.alerts }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "qprop.monitoringMetadata" (dict "root" $ "name" "alerts" "labels" .labels) | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}

{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "qprop.monitoringMetadata" (dict "root" $ "name" "dashboard" "labels" .labels) | nindent 2 }}
data:
  qprop.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
