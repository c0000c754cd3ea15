{{- define "steadyfleet.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- contains "steadyfleet" $name | ternary $name (print $name "-steadyfleet") | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{- define "steadyfleet.config" -}}
{{- .Values.config | default (.Files.Get "files/steadyfleet.toml") -}}
{{- end -}}

{{/* What the config calls for, as YAML. `up` decides the same in up/plan.py. */}}
{{- define "steadyfleet.plan" -}}
{{- $config := include "steadyfleet.config" . | fromToml -}}
{{- if $config.Error -}}
  {{- fail (printf "config is not TOML (%s). Give the file with --set-file config=steadyfleet.toml." $config.Error) -}}
{{- end -}}
{{- if not (or .Values.config .Values.dryRun) -}}
  {{- fail "dryRun is false, but there is no config. Add --reuse-values, or --set-file config=steadyfleet.toml." -}}
{{- end -}}
{{- $broker := or .Values.broker $config.broker -}}
{{- if not (or $config.listen $config.prometheus (and $broker $config.topic)) -}}
  {{- fail "the config does not say where requests come from. Set listen, or prometheus, or broker and topic." -}}
{{- end -}}
{{- $namespaces := list -}}
{{- range prepend (values ($config.fleets | default dict)) $config -}}
  {{- $own := .namespace | default $config.namespace | default $.Release.Namespace -}}
  {{- $namespaces = concat $namespaces (kindIs "slice" $own | ternary $own (list $own)) -}}
  {{- range kindIs "slice" .workload | ternary .workload (compact (list .workload)) -}}
    {{- $path := regexReplaceAll ".*=" . "" | trim | splitList "/" -}}
    {{- if eq (len $path) 3 }}{{ $namespaces = append $namespaces (first $path) }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- $topics := $config.topic | default (print ($config.group | default "steadyfleet") ".requests") -}}
{{- $topics = kindIs "slice" $topics | ternary $topics (list $topics) -}}
{{- $flags := dict "collect" list "follow" list "run" list -}}
{{- $requests := print "--topic=" (first $topics) -}}
{{- if not $config.topic -}}
  {{- range $part := keys $flags }}{{ $_ := set $flags $part (list $requests) }}{{ end -}}
{{- end -}}
{{- if and $config.listen $config.prometheus -}}
  {{- $observations := print $requests ".observations" -}}
  {{- $_ := set $flags "follow" (list $observations) -}}
  {{- $_ = set $flags "run" (list $requests $observations) -}}
{{- else if and $config.prometheus $config.query (not (or (hasKey $config "row-span") (hasKey $config "row_span"))) -}}
  {{- $_ := set $flags "run" (append $flags.run "--row-span=60s") -}}
{{- end -}}
name: {{ include "steadyfleet.name" . | quote }}
separate: {{ not (empty $broker) }}
collects: {{ not (empty $config.listen) }}
follows: {{ not (empty $config.prometheus) }}
flags: {{ toJson $flags }}
namespaces: {{ $namespaces | uniq | sortAlpha | toJson }}
tokenSecret: {{ .Values.token.existingSecret | default (print (include "steadyfleet.name" .) "-token") | quote }}
{{- end -}}
