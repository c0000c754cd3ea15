# Each alert has its entry in docs/runbook.md. Series are taken by fleet, not by worker, so that an
# alert keeps firing when another worker takes the fleet over.
groups:
  - name: steadyfleet-replicas
    rules:
      # Trouble in 4 of the last 5 minutes, under its present cause. `for` would start again at each
      # change of the cause. Replicas that have room must also fail more than 1% of the requests.
      - alert: SteadyfleetRequestsFailOrWait
        expr: |
          max by (fleet, node, cause) (steadyfleet_node_trouble)
          and on (fleet, node)
            count_over_time(group by (fleet, node) (steadyfleet_node_trouble)[5m:15s]) >= 16
          unless (
            group by (fleet, node, cause) (steadyfleet_node_trouble{cause="backend"})
            and on (fleet, node)
              sum by (fleet, node) (rate(steadyfleet_node_failed_requests_total[5m]))
                <= sum by (fleet, node) (rate(steadyfleet_node_finished_requests_total[5m])) / 99
          )
        keep_firing_for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            Requests for {{ $labels.node }} fail, wait or are slow, because
            {{ if eq $labels.cause "pool" }}the pool is too small
            {{- else if eq $labels.cause "stuck" }}a replica is stuck
            {{- else if eq $labels.cause "starting" }}its servers are still starting
            {{- else if eq $labels.cause "unapplied" }}its replicas do not follow the placement
            {{- else if eq $labels.cause "limit" }}a limit or a pause allows it no more servers
            {{- else }}its servers fail although they have room{{ end }}.
          runbook: docs/runbook.md#steadyfleetrequestsfailorwait

      - alert: SteadyfleetReplicaStuck
        expr: max by (fleet, node) (steadyfleet_node_stuck) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A replica of {{ $labels.node }} did not become ready, so the node gets no more.
          runbook: docs/runbook.md#steadyfleetreplicastuck

      - alert: SteadyfleetObservationsStopped
        expr: max by (fleet) (steadyfleet_silent_nodes) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Nothing reports any more on the queue and the failures of a node that has servers.
          runbook: docs/runbook.md#steadyfleetobservationsstopped

      - alert: SteadyfleetObservationsRejected
        expr: sum by (fleet, reason) (rate(steadyfleet_rejected_observations_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Observations keep being rejected as {{ $labels.reason }}.
          runbook: docs/runbook.md#steadyfleetobservationsrejected

  - name: steadyfleet-placement
    rules:
      - alert: SteadyfleetBoundNotHeld
        expr: min by (fleet) (steadyfleet_bound_held) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The placement costs more than its bound allows.
          runbook: docs/runbook.md#steadyfleetboundnotheld

      # In hours of event time where that runs faster, so that reading a backlog is not flapping.
      - alert: SteadyfleetFlapping
        expr: |
          sum by (fleet) (increase(steadyfleet_moves_total{reason="bound"}[1h]))
            / (
                clamp_min(sum by (fleet) (delta(steadyfleet_clock_seconds[1h])) / 3600, 1)
                or group by (fleet) (steadyfleet_servers)
              )
            > 2 * max by (fleet) (steadyfleet_servers)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The average server moves more than twice an hour.
          runbook: docs/runbook.md#steadyfleetflapping

      - alert: SteadyfleetPoolTooSmall
        expr: max by (fleet) (steadyfleet_needed_units) > max by (fleet) (steadyfleet_servers)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Demand is beyond the whole pool's capacity, so no placement can serve it.
          runbook: docs/runbook.md#steadyfleetpooltoosmall

      - alert: SteadyfleetMinimumNotMet
        expr: max by (fleet, node) (steadyfleet_node_unmet_minimum) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node {{ $labels.node }} has fewer servers than its minimum or its pin.
          runbook: docs/runbook.md#steadyfleetminimumnotmet

      # A hold ends so that the replica is tried again. The alert stays on through that attempt.
      - alert: SteadyfleetNodeHeld
        expr: max by (fleet, node) (steadyfleet_node_held) > 0
        for: 1m
        keep_firing_for: 10m
        labels: {severity: warning}
        annotations:
          summary: A replica of {{ $labels.node }} cannot be scheduled, so the node is held.
          runbook: docs/runbook.md#steadyfleetnodeheld

      # A node counts as starved for at least 15 minutes after its last request. `for` is shorter,
      # so that a node with few requests is named too. Beyond 20 nodes, the rest are "(other)".
      - alert: SteadyfleetNodeStarved
        expr: max by (fleet, node) (steadyfleet_node_starved) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node {{ $labels.node }} has requests and no ready server.
          runbook: docs/runbook.md#steadyfleetnodestarved

      # The window is shorter than `for`, so that one burst of missed work does not fire it.
      - alert: SteadyfleetMissingDeadlines
        expr: |
          sum by (fleet) (rate(steadyfleet_missed_work_total[10m]))
            > sum by (fleet) (rate(steadyfleet_work_total[10m])) / 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: In the modelled queues, more than 1% of the work misses its deadline.
          runbook: docs/runbook.md#steadyfleetmissingdeadlines

  - name: steadyfleet-pipeline
    rules:
      - alert: SteadyfleetNoOwner
        expr: |
          (
            group by (fleet) (last_over_time(steadyfleet_servers[1d]))
            unless group by (fleet) (steadyfleet_servers)
          )
          or on () absent(steadyfleet_servers)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No worker is deciding for the fleet.
          runbook: docs/runbook.md#steadyfleetnoowner

      - alert: SteadyfleetStalled
        expr: max by (instance, stage) (steadyfleet_progress_age_seconds) > 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: A stage of a worker has stopped making progress.
          runbook: docs/runbook.md#steadyfleetstalled

      - alert: SteadyfleetLagging
        expr: |
          (sum(steadyfleet_input_lag_records) > 1000) > 60 * sum(rate(steadyfleet_requests_total[5m]))
          or sum(steadyfleet_journal_lag_records) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The pipeline is behind its input, so it decides on old demand.
          runbook: docs/runbook.md#steadyfleetlagging

      - alert: SteadyfleetClockSkew
        expr: |
          max by (node) (steadyfleet_node_clock_offset_seconds) > 60
          or min by (node) (steadyfleet_node_clock_offset_seconds) < -900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The timestamps of the requests for {{ $labels.node }} are far from the wall clock.
          runbook: docs/runbook.md#steadyfleetclockskew

      # Under permanent demand the clock moves only with requests, so a quiet fleet is no fault.
      - alert: SteadyfleetClockStopped
        expr: |
          max by (fleet) (steadyfleet_clock_seconds) == max by (fleet) (steadyfleet_clock_seconds offset 30m)
          and max by (fleet) (steadyfleet_demand_fades) == 1
        labels: {severity: warning}
        annotations:
          summary: The fleet's event time has stood still for 30 minutes, so its demand is stale.
          runbook: docs/runbook.md#steadyfleetclockstopped

      # More than 1% of all records: one for each 99 that were counted.
      - alert: SteadyfleetRejecting
        expr: |
          sum by (fleet) (rate(steadyfleet_rejected_total[5m]))
            > sum by (fleet) (rate(steadyfleet_requests_total[5m])) / 99
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of the records are rejected, so demand is undercounted.
          runbook: docs/runbook.md#steadyfleetrejecting

      # Either whole batches are refused, or more than 1% of the items cannot be read.
      - alert: SteadyfleetCollectRefusing
        expr: |
          sum(rate(steadyfleet_collect_refused_total[5m])) > 0
          or sum(rate(steadyfleet_collect_rejected_total[5m]))
            > (sum(rate(steadyfleet_collect_events_total[5m])) or vector(0)) / 99
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The gateway's events do not all reach Kafka, so demand is undercounted.
          runbook: docs/runbook.md#steadyfleetcollectrefusing

      - alert: SteadyfleetPartRestarting
        expr: sum by (instance, part) (increase(steadyfleet_up_restarts_total[15m])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: The part {{ $labels.part }} of `up` has ended three times in 15 minutes.
          runbook: docs/runbook.md#steadyfleetpartrestarting

  - name: steadyfleet-apply
    rules:
      # Stuck, or unable to act, or gone after having been live. Silent in a dry run and a pause.
      - alert: SteadyfleetPlacementNotCarriedOut
        expr: |
          max by (fleet) (steadyfleet_apply_stalled_seconds) > 600
          or max by (fleet) (steadyfleet_apply_state{state=~"blocked|waiting"}) == 1
          or (
            max by (fleet) (max_over_time(steadyfleet_apply_state{state="live"}[1d])) == 1
            unless on (fleet) steadyfleet_apply_state
            unless on (fleet) steadyfleet_paused == 1
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The replicas do not follow the placement.
          runbook: docs/runbook.md#steadyfleetplacementnotcarriedout

      - alert: SteadyfleetWorkloadContested
        expr: max by (fleet) (steadyfleet_apply_contested_workloads) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Another program kept resetting a workload's replicas, so apply stopped scaling it.
          runbook: docs/runbook.md#steadyfleetworkloadcontested

      - alert: SteadyfleetApplyWarning
        expr: |
          max by (fleet) (steadyfleet_apply_warnings) > 0
          and on (fleet) steadyfleet_apply_state{state="live"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An autoscaler or an operator also controls a workload, or a listed one is missing.
          runbook: docs/runbook.md#steadyfleetapplywarning
