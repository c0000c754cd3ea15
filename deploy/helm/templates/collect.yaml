{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if $plan.collects -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $plan.name }}
spec:
  selector:
    {{- include "steadyfleet.labels" (dict "root" . "part" (ternary "collect" "up" $plan.separate)) | nindent 4 }}
  {{- if not $plan.separate }}
  # The pod is unready while any part is, but a blocked `apply` must not cut the gateway off.
  publishNotReadyAddresses: true
  {{- end }}
  ports:
    - {name: events, port: 9466, targetPort: events}
{{- if not .Values.token.existingSecret }}
{{- $kept := lookup "v1" "Secret" .Release.Namespace $plan.tokenSecret | dig "data" "STEADYFLEET_COLLECT_TOKEN" "" }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $plan.tokenSecret }}
data:
  STEADYFLEET_COLLECT_TOKEN: {{ $kept | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
{{- if $plan.separate }}
{{- $flags := prepend $plan.flags.collect "--listen=0.0.0.0:9466" }}
{{- $ports := list (dict "name" "events" "containerPort" 9466) }}
---
{{ include "steadyfleet.deployment" (dict "root" . "part" "collect" "flags" $flags "ports" $ports) }}
---
{{ include "steadyfleet.budget" (dict "root" . "part" "collect") }}
{{- end }}
{{- end }}
