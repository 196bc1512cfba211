{{- /* A template, since Helm never upgrades what is in a chart's crds/ folder. */}}
{{- if and .Values.crds.install (not (include "qprop.foreignDefinition" .)) }}
{{ .Files.Get "files/reactiveservices.yaml" }}
{{- end }}
