"""`steadyfleet apply` scales workloads until they match each fleet's placement.

`jobs` gives each fleet one of the `targets`, and `service` runs its `reconciler` while it has the
fleet's `lock`. A round observes the target, asks the `planner` for steps, and starts a call for
each. `desired` reads the placement. `reports` tells the fleet about the pool, the replicas, the
`workload_settings` and the `holds`. `events` tells the workloads' owners what happened, and `drift`
notices when another program keeps undoing our changes. `dry_run` prints what going live would do,
for which `preview` asks a worker.

The `planner` has no I/O and no clock. It asks `packing` where replicas fit and `plan` which steps
are safe, and `moves` tracks the calls and the replicas that are under way.
"""
