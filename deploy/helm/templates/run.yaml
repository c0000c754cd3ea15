{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if $plan.separate -}}
{{- $flags := prepend $plan.flags.run "--http=0.0.0.0:9464" -}}
{{- $ports := list (dict "name" "metrics" "containerPort" 9464) -}}
# The workers. Their state is in Kafka, so they need no volume. One takes over from another.
{{ include "steadyfleet.deployment" (dict "root" . "part" "run" "flags" $flags "ports" $ports) }}
---
{{ include "steadyfleet.budget" (dict "root" . "part" "run") }}
{{- end }}
