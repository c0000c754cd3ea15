{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if and $plan.separate $plan.follows -}}
# Reads Prometheus. It goes on from its last records, so one pod is enough.
{{ include "steadyfleet.deployment" (dict "root" . "part" "follow" "flags" $plan.flags.follow "recreate" true) }}
{{- end }}
