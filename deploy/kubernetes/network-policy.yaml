# from_chart.py writes this file from deploy/helm/templates.
# Status and metrics name your models and show their traffic, so only Prometheus may read them.
# The kubelet's probes and `kubectl port-forward` still work. It takes a network plugin that
# enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: steadyfleet
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: steadyfleet
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - {port: metrics, protocol: TCP}
