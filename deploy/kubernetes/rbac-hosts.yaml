# from_chart.py writes this file from deploy/helm/templates.
# What `apply` also needs where a replica takes several GPUs, or the pool follows the cluster.
# Each namespace with workloads needs the Role and the RoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: steadyfleet-hosts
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
  name: steadyfleet-hosts
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: steadyfleet-hosts
subjects:
  - kind: ServiceAccount
    name: steadyfleet-apply
    namespace: default
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: steadyfleet-hosts
rules:
  # Set pod-deletion-cost, which chooses the pods that a donor stops. RBAC cannot limit this right
  # to one annotation: it also allows a change to a pod's labels and image.
  - apiGroups: [""]
    resources: [pods]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: steadyfleet-hosts
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: steadyfleet-hosts
subjects:
  - kind: ServiceAccount
    name: steadyfleet-apply
