{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if not $plan.separate -}}
{{- $flags := list "--kubernetes" "--http=0.0.0.0:9464" "--data-dir=/var/lib/steadyfleet" -}}
{{- $ports := list (dict "name" "metrics" "containerPort" 9464) -}}
{{- if $plan.collects -}}
  {{- $flags = append $flags "--listen=0.0.0.0:9466" -}}
  {{- $ports = append $ports (dict "name" "events" "containerPort" 9466) -}}
{{- end -}}
# All parts in one pod, with their own Kafka.
{{ include "steadyfleet.deployment" (dict "root" . "part" "up" "flags" $flags "ports" $ports "recreate" true) }}
{{- if not .Values.up.volume.existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $plan.name }}
  annotations:
    helm.sh/resource-policy: keep # It has all that the fleet has learned.
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.up.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ .Values.up.volume.size }}}
{{- end }}
{{- end }}
