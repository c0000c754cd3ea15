# For `promtool test rules`. A step is a minute. In most cases the fleet "bad" must fire, while the
# others come as near as they can and must not.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - name: lasting trouble by its latest cause, against one start and a few failures
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="full", cause="pool"}', values: 1x7 stale}
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="broken", cause="starting"}', values: 1x2 stale}
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="broken", cause="stuck"}', values: _ _ _ 1x4 stale}
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="big", cause="starting"}', values: 1x7 stale}
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="capped", cause="limit"}', values: 1x7 stale}
      - {series: 'steadyfleet_node_trouble{fleet="bad", node="faulty", cause="backend"}', values: 1x7 stale}
      - {series: 'steadyfleet_node_failed_requests_total{fleet="bad", node="faulty"}', values: 0+20x7}
      - {series: 'steadyfleet_node_finished_requests_total{fleet="bad", node="faulty"}', values: 0+980x7}
      - {series: 'steadyfleet_node_trouble{fleet="few", node="faulty", cause="backend"}', values: 1x7 stale}
      - {series: 'steadyfleet_node_failed_requests_total{fleet="few", node="faulty"}', values: 0+5x7}
      - {series: 'steadyfleet_node_finished_requests_total{fleet="few", node="faulty"}', values: 0+995x7}
      - {series: 'steadyfleet_node_trouble{fleet="brief", node="woken", cause="starting"}', values: _ _ 1x2 stale}
    alert_rule_test:
      - {alertname: SteadyfleetRequestsFailOrWait, eval_time: 3m, exp_alerts: []}
      - alertname: SteadyfleetRequestsFailOrWait
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fleet: bad, node: full, cause: pool, severity: critical}
            exp_annotations:
              summary: Requests for full fail, wait or are slow, because the pool is too small.
              runbook: docs/runbook.md#steadyfleetrequestsfailorwait
          - exp_labels: {fleet: bad, node: broken, cause: stuck, severity: critical}
            exp_annotations:
              summary: Requests for broken fail, wait or are slow, because a replica is stuck.
              runbook: docs/runbook.md#steadyfleetrequestsfailorwait
          - exp_labels: {fleet: bad, node: big, cause: starting, severity: critical}
            exp_annotations:
              summary: Requests for big fail, wait or are slow, because its servers are still starting.
              runbook: docs/runbook.md#steadyfleetrequestsfailorwait
          - exp_labels: {fleet: bad, node: capped, cause: limit, severity: critical}
            exp_annotations:
              summary: Requests for capped fail, wait or are slow, because a limit or a pause allows it no more servers.
              runbook: docs/runbook.md#steadyfleetrequestsfailorwait
          - exp_labels: {fleet: bad, node: faulty, cause: backend, severity: critical}
            exp_annotations:
              summary: Requests for faulty fail, wait or are slow, because its servers fail although they have room.
              runbook: docs/runbook.md#steadyfleetrequestsfailorwait
      - {alertname: SteadyfleetRequestsFailOrWait, eval_time: 11m, exp_alerts: []}

  - name: a stuck replica until one becomes ready, against one that was only late
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_stuck{fleet="bad", node="big"}', values: 1x4 stale}
      - {series: 'steadyfleet_node_stuck{fleet="bad", node="(other)"}', values: 0x10}
      - {series: 'steadyfleet_node_stuck{fleet="brief", node="big"}', values: _ _ 1 stale}
    alert_rule_test:
      - alertname: SteadyfleetReplicaStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {fleet: bad, node: big, severity: warning}
            exp_annotations:
              summary: A replica of big did not become ready, so the node gets no more.
              runbook: docs/runbook.md#steadyfleetreplicastuck
      - {alertname: SteadyfleetReplicaStuck, eval_time: 6m, exp_alerts: []}

  - name: a source that stays silent, against one that restarts
    interval: 1m
    input_series:
      - {series: 'steadyfleet_silent_nodes{fleet="bad"}', values: 2x10}
      - {series: 'steadyfleet_silent_nodes{fleet="brief"}', values: 9x3 0x7}
    alert_rule_test:
      - {alertname: SteadyfleetObservationsStopped, eval_time: 4m, exp_alerts: []}
      - alertname: SteadyfleetObservationsStopped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations:
              summary: Nothing reports any more on the queue and the failures of a node that has servers.
              runbook: docs/runbook.md#steadyfleetobservationsstopped

  - name: observations of an unknown node, against one round that was sent twice
    interval: 1m
    input_series:
      - {series: 'steadyfleet_rejected_observations_total{fleet="bad", reason="unknown_node"}', values: 0+4x20}
      - {series: 'steadyfleet_rejected_observations_total{fleet="once", reason="out_of_order"}', values: 0 30x19}
    alert_rule_test:
      - {alertname: SteadyfleetObservationsRejected, eval_time: 14m, exp_alerts: []}
      - alertname: SteadyfleetObservationsRejected
        eval_time: 18m
        exp_alerts:
          - exp_labels: {fleet: bad, reason: unknown_node, severity: warning}
            exp_annotations:
              summary: Observations keep being rejected as unknown_node.
              runbook: docs/runbook.md#steadyfleetobservationsrejected

  - name: a gateway with the wrong token
    interval: 1m
    input_series:
      - {series: 'steadyfleet_collect_refused_total{status="401"}', values: 1+12x20}
    alert_rule_test:
      - {alertname: SteadyfleetCollectRefusing, eval_time: 9m, exp_alerts: []}
      - alertname: SteadyfleetCollectRefusing
        eval_time: 12m
        exp_alerts: &SteadyfleetCollectRefusing
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The gateway's events do not all reach Kafka, so demand is undercounted.
              runbook: docs/runbook.md#steadyfleetcollectrefusing

  - name: no item can be read, so that no event was ever counted
    interval: 1m
    input_series:
      - {series: 'steadyfleet_collect_rejected_total{reason="bad_json"}', values: 1+5x20}
    alert_rule_test:
      - {alertname: SteadyfleetCollectRefusing, eval_time: 12m, exp_alerts: *SteadyfleetCollectRefusing}

  - name: a short outage of Kafka, and 0.5% of the items unreadable
    interval: 1m
    input_series:
      - {series: 'steadyfleet_collect_refused_total{status="503"}', values: 1 20 40x18}
      - {series: 'steadyfleet_collect_rejected_total{reason="bad_json"}', values: 0+5x20}
      - {series: 'steadyfleet_collect_events_total{outcome="served"}', values: 0+995x20}
    alert_rule_test:
      - {alertname: SteadyfleetCollectRefusing, eval_time: 12m, exp_alerts: []}

  - name: a part that ends three times, against one that ends twice
    interval: 1m
    input_series:
      - {series: 'steadyfleet_up_restarts_total{instance="a", part="apply"}', values: 0x15 1 2 3x20}
      - {series: 'steadyfleet_up_restarts_total{instance="a", part="run"}', values: 0x15 1 2x21}
    alert_rule_test:
      - alertname: SteadyfleetPartRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, part: apply, severity: warning}
            exp_annotations:
              summary: The part apply of `up` has ended three times in 15 minutes.
              runbook: docs/runbook.md#steadyfleetpartrestarting
      - {alertname: SteadyfleetPartRestarting, eval_time: 35m, exp_alerts: []}

  - name: a bound that stays broken, also across a change of owner
    interval: 1m
    input_series:
      - {series: 'steadyfleet_bound_held{fleet="bad", instance="a"}', values: 0x2 stale}
      - {series: 'steadyfleet_bound_held{fleet="bad", instance="b"}', values: _ _ _ 0x10}
      - {series: 'steadyfleet_bound_held{fleet="brief"}', values: 1 0x3 1x10}
    alert_rule_test:
      - {alertname: SteadyfleetBoundNotHeld, eval_time: 4m, exp_alerts: []}
      - alertname: SteadyfleetBoundNotHeld
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations: &SteadyfleetBoundNotHeld
              summary: The placement costs more than its bound allows.
              runbook: docs/runbook.md#steadyfleetboundnotheld

  - name: ten servers and 60 moves an hour, against 15, an operator and a backlog
    interval: 1m
    input_series:
      - {series: 'steadyfleet_servers{fleet="bad"}', values: 10x90}
      - {series: 'steadyfleet_servers{fleet="untimed"}', values: 10x90}
      - {series: 'steadyfleet_servers{fleet="calm"}', values: 10x90}
      - {series: 'steadyfleet_servers{fleet="ordered"}', values: 10x90}
      - {series: 'steadyfleet_servers{fleet="backlog"}', values: 10x90}
      - {series: 'steadyfleet_moves_total{fleet="bad", reason="bound"}', values: 0+1x90}
      - {series: 'steadyfleet_moves_total{fleet="untimed", reason="bound"}', values: 0+1x90}
      - {series: 'steadyfleet_moves_total{fleet="calm", reason="bound"}', values: 0+0.25x90}
      - {series: 'steadyfleet_moves_total{fleet="ordered", reason="command"}', values: 0+1x90}
      - {series: 'steadyfleet_moves_total{fleet="backlog", reason="bound"}', values: 0+10x90}
      - {series: 'steadyfleet_clock_seconds{fleet="bad"}', values: 0+60x90}
      - {series: 'steadyfleet_clock_seconds{fleet="backlog"}', values: 0+3600x90}
    alert_rule_test:
      - {alertname: SteadyfleetFlapping, eval_time: 15m, exp_alerts: []}
      - alertname: SteadyfleetFlapping
        eval_time: 80m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations: &SteadyfleetFlapping
              summary: The average server moves more than twice an hour.
              runbook: docs/runbook.md#steadyfleetflapping
          - exp_labels: {fleet: untimed, severity: warning}
            exp_annotations: *SteadyfleetFlapping

  - name: demand beyond the capacity, against a rush and a fleet with no capacity
    interval: 1m
    input_series:
      - {series: 'steadyfleet_needed_units{fleet="bad"}', values: 65x40}
      - {series: 'steadyfleet_servers{fleet="bad"}', values: 64x40}
      - {series: 'steadyfleet_needed_units{fleet="rush"}', values: 90x20 64x20}
      - {series: 'steadyfleet_servers{fleet="rush"}', values: 64x40}
      - {series: 'steadyfleet_servers{fleet="unknown"}', values: 1x40}
    alert_rule_test:
      - {alertname: SteadyfleetPoolTooSmall, eval_time: 29m, exp_alerts: []}
      - alertname: SteadyfleetPoolTooSmall
        eval_time: 35m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations: &SteadyfleetPoolTooSmall
              summary: Demand is beyond the whole pool's capacity, so no placement can serve it.
              runbook: docs/runbook.md#steadyfleetpooltoosmall

  - name: a minimum that gave way, against one that returns within a minute
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_unmet_minimum{fleet="bad", node="chat"}', values: _ 2x4 stale}
      - {series: 'steadyfleet_node_unmet_minimum{fleet="bad", node="(other)"}', values: 0x10}
      - {series: 'steadyfleet_node_unmet_minimum{fleet="brief", node="chat"}', values: _ 1 stale}
    alert_rule_test:
      - {alertname: SteadyfleetMinimumNotMet, eval_time: 1m, exp_alerts: []}
      - alertname: SteadyfleetMinimumNotMet
        eval_time: 2m
        exp_alerts:
          - exp_labels: {fleet: bad, node: chat, severity: critical}
            exp_annotations:
              summary: The node chat has fewer servers than its minimum or its pin.
              runbook: docs/runbook.md#steadyfleetminimumnotmet
      - {alertname: SteadyfleetMinimumNotMet, eval_time: 7m, exp_alerts: []}

  - name: a node that is held, tried again and held again, against one brief hold
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_held{fleet="bad", node="big"}', values: 1x4 stale _x2 1x4 stale}
      - {series: 'steadyfleet_node_held{fleet="bad", node="(other)"}', values: 0x30}
      - {series: 'steadyfleet_node_held{fleet="brief", node="big"}', values: 1 stale}
    alert_rule_test:
      - alertname: SteadyfleetNodeHeld
        eval_time: 7m
        exp_alerts:
          - exp_labels: {fleet: bad, node: big, severity: warning}
            exp_annotations:
              summary: A replica of big cannot be scheduled, so the node is held.
              runbook: docs/runbook.md#steadyfleetnodeheld
      - {alertname: SteadyfleetNodeHeld, eval_time: 25m, exp_alerts: []}

  - name: starved nodes by name, also across a change of owner, against one that gets a server
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_starved{fleet="bad", node="tail", instance="a"}', values: 1x2 stale}
      - {series: 'steadyfleet_node_starved{fleet="bad", node="tail", instance="b"}', values: _ _ _ 1x12}
      - {series: 'steadyfleet_node_starved{fleet="bad", node="(other)"}', values: 7x15}
      - {series: 'steadyfleet_node_starved{fleet="bad", node="woken"}', values: 1x8 stale}
      - {series: 'steadyfleet_node_starved{fleet="served", node="(other)"}', values: 0x15}
    alert_rule_test:
      - {alertname: SteadyfleetNodeStarved, eval_time: 9m, exp_alerts: []}
      - alertname: SteadyfleetNodeStarved
        eval_time: 11m
        exp_alerts:
          - exp_labels: {fleet: bad, node: tail, severity: warning}
            exp_annotations:
              summary: The node tail has requests and no ready server.
              runbook: docs/runbook.md#steadyfleetnodestarved
          - exp_labels: {fleet: bad, node: (other), severity: warning}
            exp_annotations:
              summary: The node (other) has requests and no ready server.
              runbook: docs/runbook.md#steadyfleetnodestarved

  - name: 2% of the work missed, against 0.5%, one burst and a silent topic
    interval: 1m
    input_series:
      - {series: 'steadyfleet_work_total{fleet="bad"}', values: 0+1000x30}
      - {series: 'steadyfleet_missed_work_total{fleet="bad"}', values: 0+20x30}
      - {series: 'steadyfleet_work_total{fleet="few"}', values: 0+1000x30}
      - {series: 'steadyfleet_missed_work_total{fleet="few"}', values: 0+5x30}
      - {series: 'steadyfleet_work_total{fleet="burst"}', values: 0+1000x30}
      - {series: 'steadyfleet_missed_work_total{fleet="burst"}', values: 0 0 900x28}
      - {series: 'steadyfleet_work_total{fleet="quiet"}', values: 9x30}
      - {series: 'steadyfleet_missed_work_total{fleet="quiet"}', values: 9x30}
    alert_rule_test:
      - {alertname: SteadyfleetMissingDeadlines, eval_time: 14m, exp_alerts: []}
      - alertname: SteadyfleetMissingDeadlines
        eval_time: 18m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations:
              summary: In the modelled queues, more than 1% of the work misses its deadline.
              runbook: docs/runbook.md#steadyfleetmissingdeadlines

  - name: a fleet that vanishes, against one that another worker takes over
    interval: 1m
    input_series:
      - {series: 'steadyfleet_servers{fleet="bad"}', values: 4x2 stale}
      - {series: 'steadyfleet_servers{fleet="moved", instance="a"}', values: 4x2 stale}
      - {series: 'steadyfleet_servers{fleet="moved", instance="b"}', values: _x4 4x200}
    alert_rule_test:
      - {alertname: SteadyfleetNoOwner, eval_time: 5m, exp_alerts: []}
      - alertname: SteadyfleetNoOwner
        eval_time: 7m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: critical}
            exp_annotations: &SteadyfleetNoOwner
              summary: No worker is deciding for the fleet.
              runbook: docs/runbook.md#steadyfleetnoowner
      - alertname: SteadyfleetNoOwner
        eval_time: 3h
        exp_alerts:
          - exp_labels: {fleet: bad, severity: critical}
            exp_annotations: *SteadyfleetNoOwner

  - name: senders far ahead and far behind, against tolerable and brief offsets
    interval: 1m
    input_series:
      - {series: 'steadyfleet_node_clock_offset_seconds{node="ahead"}', values: 61x15}
      - {series: 'steadyfleet_node_clock_offset_seconds{node="behind"}', values: -901x15}
      - {series: 'steadyfleet_node_clock_offset_seconds{node="shipper"}', values: -300x15}
      - {series: 'steadyfleet_node_clock_offset_seconds{node="brief"}', values: 600x5 stale}
    alert_rule_test:
      - {alertname: SteadyfleetClockSkew, eval_time: 9m, exp_alerts: []}
      - alertname: SteadyfleetClockSkew
        eval_time: 11m
        exp_alerts:
          - exp_labels: {node: ahead, severity: warning}
            exp_annotations:
              summary: The timestamps of the requests for ahead are far from the wall clock.
              runbook: docs/runbook.md#steadyfleetclockskew
          - exp_labels: {node: behind, severity: warning}
            exp_annotations:
              summary: The timestamps of the requests for behind are far from the wall clock.
              runbook: docs/runbook.md#steadyfleetclockskew

  - name: a clock that stops, against one that runs and a quiet fleet with permanent demand
    interval: 1m
    input_series:
      - {series: 'steadyfleet_clock_seconds{fleet="bad"}', values: 0+60x5 300x35}
      - {series: 'steadyfleet_demand_fades{fleet="bad"}', values: 1x40}
      - {series: 'steadyfleet_clock_seconds{fleet="running"}', values: 0+60x40}
      - {series: 'steadyfleet_demand_fades{fleet="running"}', values: 1x40}
      - {series: 'steadyfleet_clock_seconds{fleet="permanent"}', values: 300x40}
      - {series: 'steadyfleet_demand_fades{fleet="permanent"}', values: 0x40}
    alert_rule_test:
      - {alertname: SteadyfleetClockStopped, eval_time: 34m, exp_alerts: []}
      - alertname: SteadyfleetClockStopped
        eval_time: 36m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations:
              summary: The fleet's event time has stood still for 30 minutes, so its demand is stale.
              runbook: docs/runbook.md#steadyfleetclockstopped

  - name: no fleet at all
    interval: 1m
    input_series:
      - {series: 'steadyfleet_ready', values: 0x10}
    alert_rule_test:
      - {alertname: SteadyfleetNoOwner, eval_time: 2m, exp_alerts: []}
      - alertname: SteadyfleetNoOwner
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: *SteadyfleetNoOwner

  - name: a stage that stops, against one that is idle
    interval: 1m
    input_series:
      - {series: 'steadyfleet_progress_age_seconds{instance="a", stage="placer"}', values: 0+60x10}
      - {series: 'steadyfleet_progress_age_seconds{instance="a", stage="intake"}', values: 1x10}
    alert_rule_test:
      - {alertname: SteadyfleetStalled, eval_time: 4m, exp_alerts: []}
      - alertname: SteadyfleetStalled
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, stage: placer, severity: critical}
            exp_annotations: &SteadyfleetStalled
              summary: A stage of a worker has stopped making progress.
              runbook: docs/runbook.md#steadyfleetstalled

  - name: 100 requests a second and 70 seconds behind
    interval: 1m
    input_series:
      - {series: 'steadyfleet_requests_total{fleet="bad"}', values: 0+6000x20}
      - {series: 'steadyfleet_input_lag_records{partition="0"}', values: 3500x20}
      - {series: 'steadyfleet_input_lag_records{partition="1"}', values: 3500x20}
    alert_rule_test:
      - {alertname: SteadyfleetLagging, eval_time: 9m, exp_alerts: []}
      - alertname: SteadyfleetLagging
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: &SteadyfleetLagging
              summary: The pipeline is behind its input, so it decides on old demand.
              runbook: docs/runbook.md#steadyfleetlagging

  - name: 100 requests a second and 50 seconds behind
    interval: 1m
    input_series:
      - {series: 'steadyfleet_requests_total{fleet="busy"}', values: 0+6000x20}
      - {series: 'steadyfleet_input_lag_records', values: 5000x20}
      - {series: 'steadyfleet_journal_lag_records', values: 10x20}
    alert_rule_test:
      - {alertname: SteadyfleetLagging, eval_time: 20m, exp_alerts: []}

  - name: a few records behind on a silent topic
    interval: 1m
    input_series:
      - {series: 'steadyfleet_requests_total{fleet="quiet"}', values: 7x20}
      - {series: 'steadyfleet_input_lag_records', values: 3x20}
    alert_rule_test:
      - {alertname: SteadyfleetLagging, eval_time: 20m, exp_alerts: []}

  - name: the placer behind the journal
    interval: 1m
    input_series:
      - {series: 'steadyfleet_journal_lag_records', values: 2000x20}
    alert_rule_test:
      - alertname: SteadyfleetLagging
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: *SteadyfleetLagging

  - name: 2% and all rejected, against 0.5% and a silent topic
    interval: 1m
    input_series:
      - {series: 'steadyfleet_requests_total{fleet="bad"}', values: 0+980x20}
      - {series: 'steadyfleet_rejected_total{fleet="bad", reason="bad_json"}', values: 0+20x20}
      - {series: 'steadyfleet_requests_total{fleet="all"}', values: 0x20}
      - {series: 'steadyfleet_rejected_total{fleet="all", reason="bad_json"}', values: 0+5x20}
      - {series: 'steadyfleet_requests_total{fleet="few"}', values: 0+995x20}
      - {series: 'steadyfleet_rejected_total{fleet="few", reason="bad_json"}', values: 0+5x20}
      - {series: 'steadyfleet_requests_total{fleet="quiet"}', values: 9x20}
      - {series: 'steadyfleet_rejected_total{fleet="quiet", reason="bad_json"}', values: 9x20}
    alert_rule_test:
      - {alertname: SteadyfleetRejecting, eval_time: 9m, exp_alerts: []}
      - alertname: SteadyfleetRejecting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations: &SteadyfleetRejecting
              summary: More than 1% of the records are rejected, so demand is undercounted.
              runbook: docs/runbook.md#steadyfleetrejecting
          - exp_labels: {fleet: all, severity: warning}
            exp_annotations: *SteadyfleetRejecting

  - name: stuck, blocked and gone, against slow, backed out and a dry run that ended
    interval: 1m
    input_series:
      - {series: 'steadyfleet_apply_stalled_seconds{fleet="stuck"}', values: 0+60x20}
      - {series: 'steadyfleet_apply_state{fleet="blocked", state="blocked"}', values: 1x20}
      - {series: 'steadyfleet_apply_state{fleet="gone", state="live"}', values: 1x2 stale}
      - {series: 'steadyfleet_paused{fleet="gone"}', values: 0x20}
      - {series: 'steadyfleet_apply_stalled_seconds{fleet="slow"}', values: 0+60x10 0+60x10}
      - {series: 'steadyfleet_apply_state{fleet="slow", state="live"}', values: 1x20}
      - {series: 'steadyfleet_apply_state{fleet="slow", state="blocked"}', values: 0x20}
      - {series: 'steadyfleet_apply_state{fleet="backed-out", state="live"}', values: 1x2 stale}
      - {series: 'steadyfleet_paused{fleet="backed-out"}', values: 1x20}
      - {series: 'steadyfleet_apply_state{fleet="shadow", state="live"}', values: 0x2 stale}
      - {series: 'steadyfleet_apply_state{fleet="shadow", state="dry_run"}', values: 1x2 stale}
    alert_rule_test:
      - {alertname: SteadyfleetPlacementNotCarriedOut, eval_time: 4m, exp_alerts: []}
      - alertname: SteadyfleetPlacementNotCarriedOut
        eval_time: 18m
        exp_alerts:
          - exp_labels: {fleet: stuck, severity: critical}
            exp_annotations: &SteadyfleetPlacementNotCarriedOut
              summary: The replicas do not follow the placement.
              runbook: docs/runbook.md#steadyfleetplacementnotcarriedout
          - exp_labels: {fleet: blocked, severity: critical}
            exp_annotations: *SteadyfleetPlacementNotCarriedOut
          - exp_labels: {fleet: gone, severity: critical}
            exp_annotations: *SteadyfleetPlacementNotCarriedOut

  - name: another autoscaler when live, against one in shadow mode
    interval: 1m
    input_series:
      - {series: 'steadyfleet_apply_warnings{fleet="bad"}', values: 1x20}
      - {series: 'steadyfleet_apply_state{fleet="bad", state="live"}', values: 1x20}
      - {series: 'steadyfleet_apply_warnings{fleet="shadow"}', values: 1x20}
      - {series: 'steadyfleet_apply_state{fleet="shadow", state="live"}', values: 0x20}
    alert_rule_test:
      - {alertname: SteadyfleetApplyWarning, eval_time: 14m, exp_alerts: []}
      - alertname: SteadyfleetApplyWarning
        eval_time: 16m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations: &SteadyfleetApplyWarning
              summary: An autoscaler or an operator also controls a workload, or a listed one is missing.
              runbook: docs/runbook.md#steadyfleetapplywarning

  - name: a contested workload until it is resumed, against changes that were undone twice
    interval: 1m
    input_series:
      - {series: 'steadyfleet_apply_contested_workloads{fleet="bad"}', values: 0 0 1x5 0x5}
      - {series: 'steadyfleet_apply_contested_workloads{fleet="by-hand"}', values: 0x12}
      - {series: 'steadyfleet_apply_undone_total{fleet="by-hand"}', values: 0 1 2x10}
    alert_rule_test:
      - {alertname: SteadyfleetWorkloadContested, eval_time: 2m, exp_alerts: []}
      - alertname: SteadyfleetWorkloadContested
        eval_time: 4m
        exp_alerts:
          - exp_labels: {fleet: bad, severity: warning}
            exp_annotations:
              summary: Another program kept resetting a workload's replicas, so apply stopped scaling it.
              runbook: docs/runbook.md#steadyfleetworkloadcontested
      - {alertname: SteadyfleetWorkloadContested, eval_time: 9m, exp_alerts: []}
