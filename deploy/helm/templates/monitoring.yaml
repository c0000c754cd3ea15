{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $plan.name }}
  labels: {{ toJson .Values.podMonitor.labels }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $plan.name }}
  # Without honorLabels, a scrape's own label `node` would replace ours.
  podMetricsEndpoints:
    - {port: metrics, honorLabels: true}
    {{- if and $plan.collects $plan.separate }}
    - {port: events, honorLabels: true}
    {{- end }}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $plan.name }}
  labels: {{ toJson .Values.alerts.labels }}
spec:
  {{- .Files.Get "files/alerts.yml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $plan.name }}-dashboard
  labels: {{ toJson .Values.dashboard.labels }}
data:
  steadyfleet.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
