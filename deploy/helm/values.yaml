# The text of steadyfleet.toml: --set-file config=steadyfleet.toml. It decides what runs.
# With `listen` that includes `collect`, and with `prometheus` it includes `follow`.
# Its `namespace` list says where the rights are given. The chart sets the addresses that pods serve.
config: ""

# While true, `apply` only says what it would do. This wins over `dry-run` in the config.
dryRun: true

# Your Kafka, as HOST:PORT, unless the config names it. Each part is then a Deployment of its own.
# With none, one pod runs `up` with its own Kafka, on a volume.
# Passwords go in a Secret with the release's name, as STEADYFLEET_SASL_PASSWORD and the like.
broker: ""

image:
  repository: steadyfleet # Build deploy/Dockerfile, push it, and name it here.
  tag: "" # The chart's appVersion.
  pullPolicy: IfNotPresent
imagePullSecrets: []

up:
  resources:
    requests: {cpu: 500m, memory: 1536Mi}
    limits: {memory: 4Gi}
  # It outlasts `helm uninstall`, and the next install of that name goes on from it.
  volume:
    size: 20Gi
    storageClass: "" # The cluster's default.
    existingClaim: ""

run:
  replicas: 2
  resources:
    requests: {cpu: 500m, memory: 512Mi}
    limits: {memory: 2Gi}
apply:
  replicas: 2 # One acts, and the others stand by.
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 1Gi}
collect:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
follow:
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 1Gi}

token:
  # A Secret of yours, with the key STEADYFLEET_COLLECT_TOKEN. Otherwise the chart makes one, and
  # keeps it across upgrades. `helm template`, which Argo CD uses, would make a new one each time.
  existingSecret: ""

rbac:
  create: true
  # For replicas of several GPUs and for `pool-selector`: read all hosts, pods and devices, and patch
  # the pods of the workloads' namespaces. It takes a ClusterRole.
  hosts: true
  # Further rules for the workloads' namespaces, such as those of a `kind` of your own.
  extraRules: []

networkPolicy:
  enabled: true
  # Who may read metrics and status, which name your models and show their traffic.
  metricsFrom:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring
  # Who may reach `collect`. Senders also need the token.
  eventsFrom:
    - namespaceSelector: {}

# These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
podMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# For all pods.
extraEnv: []
extraVolumes: [] # Such as Kafka's certificates.
extraVolumeMounts: []
podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
