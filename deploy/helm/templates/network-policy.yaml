{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- $policy := .Values.networkPolicy -}}
{{- if $policy.enabled -}}
# Status and metrics name your models and show their traffic, so only Prometheus may read them.
# The kubelet's probes and `kubectl port-forward` still work. It takes a network plugin that
# enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $plan.name }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: {{ $plan.name }}
  policyTypes: [Ingress]
  ingress:
    {{- /* A rule with an empty `from` would admit everyone. */}}
    {{- with $policy.metricsFrom }}
    - from:
        {{- toYaml . | nindent 8 }}
      ports:
        - {port: metrics, protocol: TCP}
        {{- if and $plan.collects $plan.separate }}
        - {port: events, protocol: TCP} # `collect` has its metrics there.
        {{- end }}
    {{- end }}
    {{- if and $plan.collects $policy.eventsFrom }}
    - from:
        {{- toYaml $policy.eventsFrom | nindent 8 }}
      ports:
        - {port: events, protocol: TCP}
    {{- end }}
{{- end }}
