# One node's replicas from the placement, through KEDA 2.18 or later instead of `apply`.
# Copy it for each node. Donors do not stop first, so the pool can be exceeded for a while, and no
# host is cleared for a large replica.
#
# - It needs the feature gate HPAConfigurableTolerance (Kubernetes 1.33).
# - Nothing is scaled without honor_labels on the scrape, or with --node-series below the pool.
# - Run `steadyfleet ctl adopt` first, and give `max = 0` to a name that has no workload.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: chat
spec:
  scaleTargetRef:
    name: chat
  minReplicaCount: 0
  maxReplicaCount: 24 # The pool's size. KEDA's default is 100.
  # KEDA itself scales to and from 0. By default it waits up to 30 s to go up and 300 s to go down.
  pollingInterval: 5
  cooldownPeriod: 0
  # Do not add a `fallback`. Without it, KEDA and its HPA keep the replicas when the query has no
  # answer. With `fallback.replicas: 0`, KEDA scales to 0 then, whatever `behavior` says.
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # The default tolerance of 10% ignores a move of one server from about 10 replicas up.
        scaleUp:
          tolerance: 0
        scaleDown:
          tolerance: 0
          stabilizationWindowSeconds: 0 # By default a donor keeps its server for 300 s more.
  triggers:
    - type: prometheus
      metricType: AverageValue # replicas = value / threshold
      metadata:
        serverAddress: http://prometheus:9090
        # A node with no series reads as 0 only if that is certain. The series node="(other)" shows
        # that the scrape has kept our `node` label (it needs honor_labels: true), and the sum shows
        # that every unit of the pool is at another node or in reserve.
        # Otherwise there is no answer.
        query: |
          max(steadyfleet_node_servers{fleet="default", node="chat", exported_node=""})
          or (
            0 * max(steadyfleet_node_starved{fleet="default", node="(other)"})
            and sum(steadyfleet_node_units{fleet="default", node!="(other)"})
              == max(steadyfleet_servers{fleet="default"})
                - max(steadyfleet_reserve_servers{fleet="default"})
          )
        threshold: "1"
        ignoreNullValues: "false" # Or no answer would read as 0, and empty every node.
