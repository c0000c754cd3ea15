apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "steadyfleet.name" . }}
data:
  steadyfleet.toml: {{ include "steadyfleet.config" . | toJson }}
