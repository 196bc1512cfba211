{{- /* Whoever may view or edit a namespace's Deployments may do the same with its ReactiveServices. */}}
{{- $read := list "get" "list" "watch" }}
{{- range $role, $verbs := dict "view" $read "edit" (concat $read (list "create" "update" "patch" "delete" "deletecollection")) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $.Release.Name }}-{{ $role }}
  labels:
    {{- include "qprop.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [qprop.dev]
    resources: [reactiveservices, reactiveservices/scale]
    verbs: {{ toJson $verbs }}
{{- end }}
