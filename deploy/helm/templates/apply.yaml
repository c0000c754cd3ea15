{{- if (include "steadyfleet.plan" . | fromYaml).separate -}}
{{- $flags := list "--kubernetes" "--metrics=0.0.0.0:9465" -}}
{{- $ports := list (dict "name" "metrics" "containerPort" 9465) -}}
# Carries the placement out. One pod has the lock in Kafka, and another takes over within seconds.
{{ include "steadyfleet.deployment" (dict "root" . "part" "apply" "flags" $flags "ports" $ports "recreate" true) }}
{{- end }}
