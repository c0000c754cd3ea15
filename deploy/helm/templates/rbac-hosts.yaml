{{- $plan := include "steadyfleet.plan" . | fromYaml -}}
{{- if and .Values.rbac.create .Values.rbac.hosts -}}
{{- $name := print $plan.name "-" .Release.Namespace "-hosts" -}}
# What `apply` also needs where a replica takes several GPUs, or the pool follows the cluster.
# Each namespace with workloads needs the Role and the RoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
rules:
  # See what is free on each GPU host. Pods of all namespaces take GPUs there.
  - apiGroups: [""]
    resources: [nodes, pods]
    verbs: [list, watch]
  # The same for GPUs that a DRA driver offers.
  - apiGroups: [resource.k8s.io]
    resources: [deviceclasses, devicetaintrules, resourceslices, resourceclaims]
    verbs: [list, watch]
  # A pod's RuntimeClass adds to its tolerations, its node selector and its requests.
  - apiGroups: [node.k8s.io]
    resources: [runtimeclasses]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $plan.name }}-apply
    namespace: {{ quote .Release.Namespace }}
{{- range $plan.namespaces }}
{{- $role := dict "root" $ "role" "hosts" "namespace" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "steadyfleet.roleMetadata" $role }}
rules:
  # Set pod-deletion-cost, which chooses the pods that a donor stops. RBAC cannot limit this right
  # to one annotation: it also allows a change to a pod's labels and image.
  - apiGroups: [""]
    resources: [pods]
    verbs: [patch]
---
{{ include "steadyfleet.roleBinding" $role }}
{{- end }}
{{- end }}
