{{/* These take `root`, `role` and `namespace`. In another namespace, a Role's name also has ours. */}}
{{- define "steadyfleet.roleName" -}}
{{- $ours := .root.Release.Namespace -}}
{{ include "steadyfleet.name" .root }}{{ if ne .namespace $ours }}-{{ $ours }}{{ end }}-{{ .role }}
{{- end -}}

{{- define "steadyfleet.roleMetadata" -}}
metadata:
  name: {{ include "steadyfleet.roleName" . }}
  {{- if ne .namespace .root.Release.Namespace }}
  namespace: {{ quote .namespace }}
  {{- end }}
{{- end -}}

{{- define "steadyfleet.roleBinding" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "steadyfleet.roleMetadata" . }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "steadyfleet.roleName" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "steadyfleet.name" .root }}-apply
    {{- if ne .namespace .root.Release.Namespace }}
    namespace: {{ quote .root.Release.Namespace }}
    {{- end }}
{{- end -}}
