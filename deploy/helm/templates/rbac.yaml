{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
# What `apply` always needs. Each namespace with workloads needs the Role and the RoleBinding.
# For each --kind, add rules like those of rollouts. The other parts need no rights.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $plan.name }}-apply
{{- range .Values.rbac.create | ternary $plan.namespaces list }}
{{- $role := dict "root" $ "role" "apply" "namespace" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "steadyfleet.roleMetadata" $role }}
rules:
  # Find the workloads that opted in (list) or are named by --workload (get).
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [get, list]
  # Set a replica count. Add resourceNames to have Kubernetes hold it to your list.
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [patch]
  - apiGroups: [argoproj.io]
    resources: [rollouts]
    verbs: [get, list]
  - apiGroups: [argoproj.io]
    resources: [rollouts/scale]
    verbs: [get, patch]
  - apiGroups: [leaderworkerset.x-k8s.io]
    resources: [leaderworkersets]
    verbs: [get, list]
  - apiGroups: [leaderworkerset.x-k8s.io]
    resources: [leaderworkersets/scale]
    verbs: [get, patch]
  # Read how many devices a replica claims.
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaimtemplates, resourceclaims]
    verbs: [get]
  # See that a donor's pod has really gone, and that a new pod has found a host.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # Scale down no further than these allow.
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list]
  # Warn of another autoscaler on the same workload.
  - apiGroups: [autoscaling]
    resources: [horizontalpodautoscalers]
    verbs: [list]
  - apiGroups: [keda.sh]
    resources: [scaledobjects]
    verbs: [list]
  # Tell a workload's owner why it was scaled, and of an annotation that has no effect.
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- with $.Values.rbac.extraRules }}{{ toYaml . | nindent 2 }}{{ end }}
---
{{ include "steadyfleet.roleBinding" $role }}
{{- end }}
