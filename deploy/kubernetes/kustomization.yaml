# kubectl apply -k deploy/kubernetes. See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

# Your workloads' namespace. It must exist.
namespace: models

resources:
  - rbac.yaml
  - rbac-hosts.yaml # Only for replicas of several GPUs, and for pool-selector.
  - network-policy.yaml # Name your Prometheus's namespace in it.
  - run.yaml
  - apply.yaml

# Build deploy/Dockerfile, push it, and name it here.
images:
  - name: steadyfleet
    newName: steadyfleet
    newTag: 0.3.0

# The map's name carries a hash, so a change to the file restarts the pods.
configMapGenerator:
  - name: steadyfleet
    files: [steadyfleet.toml]
