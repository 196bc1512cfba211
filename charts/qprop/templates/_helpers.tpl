{{- define "qprop.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion | toString }}
{{- end }}

{{- define "qprop.selector" -}}
app.kubernetes.io/name: qprop
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "qprop.labels" -}}
{{ include "qprop.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* The operator's --sidecar. */}}
{{- define "qprop.sidecar" -}}
{{- $env := list (dict "name" "QPROP_LOG_FORMAT" "value" .Values.logFormat) }}
{{- with .Values.tracing.endpoint }}
{{- $env = append $env (dict "name" "OTEL_EXPORTER_OTLP_ENDPOINT" "value" .) }}
{{- $env = append $env (dict "name" "OTEL_TRACES_SAMPLER" "value" "parentbased_traceidratio") }}
{{- $env = append $env (dict "name" "OTEL_TRACES_SAMPLER_ARG" "value" (toString $.Values.tracing.sampleRatio)) }}
{{- end }}
{{- $sidecar := dict "image" (include "qprop.image" .) "imagePullPolicy" .Values.image.pullPolicy }}
{{- $_ := set $sidecar "env" (concat $env .Values.sidecar.env) }}
{{- range $field := list "resources" "securityContext" }}
{{- with get $.Values.sidecar $field }}{{ $_ := set $sidecar $field . }}{{ end }}
{{- end }}
{{- toJson $sidecar }}
{{- end }}

{{/* Not empty if the definition exists and is not this release's, in which case Helm would refuse to install. */}}
{{- define "qprop.foreignDefinition" -}}
{{- with lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "reactiveservices.qprop.dev" }}
{{- $annotations := .metadata.annotations | default dict }}
{{- $owner := list (get $annotations "meta.helm.sh/release-name") (get $annotations "meta.helm.sh/release-namespace") }}
{{- if not (deepEqual $owner (list $.Release.Name $.Release.Namespace)) }}true{{ end }}
{{- end }}
{{- end }}
