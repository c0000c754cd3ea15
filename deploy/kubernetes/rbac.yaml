# All that `apply` may do, in one namespace. `run` needs no rights and gets no token.
# For each further --namespace, put this Role and RoleBinding there too.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: steadyfleet-apply
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: steadyfleet-apply
rules:
  # Find the workloads that opted in (list) or are named by --workload (get).
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [get, list]
  # The one write: a replica count. Add resourceNames to have Kubernetes hold it to your list.
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [patch]
  # See that a donor's pod has really gone. Only metadata is asked for.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  # Warn of another autoscaler on the same workload.
  - apiGroups: [autoscaling]
    resources: [horizontalpodautoscalers]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: steadyfleet-apply
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: steadyfleet-apply
subjects:
  - kind: ServiceAccount
    name: steadyfleet-apply
