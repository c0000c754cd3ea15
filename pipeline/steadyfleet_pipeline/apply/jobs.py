"""Turns the settings into a target for each fleet."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from steadyfleet_pipeline.apply.targets.base import ScaleTarget
from steadyfleet_pipeline.apply.targets.calls import HookCall, ProgramCall, UrlCall
from steadyfleet_pipeline.apply.targets.hooks import Hook
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.apply_options import (
    FLEET_TABLE_KEYS,
    ApplyOptions,
    HookOptions,
    KubernetesOptions,
    ListedWorkload,
)
from steadyfleet_pipeline.settings.config import Config, dashed, parse
from steadyfleet_pipeline.settings.fleets import fleet_patterns, node_aliases
from steadyfleet_pipeline.settings.matching import can_own

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class FleetJob:
    fleet: str
    target: ScaleTarget
    options: ApplyOptions
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    """Set when there is reason for another round."""


def fleet_jobs(config: Config, fleets: Sequence[str]) -> list[FleetJob]:
    patterns, aliases = fleet_patterns(config), node_aliases(config)

    def owner(name: str) -> str | None:
        node = aliases.get(name, name)
        return next((fleet for fleet in fleets if can_own(fleet, node, patterns)), None)

    jobs, clusters = [], dict[object, Any]()
    for fleet in fleets:
        own = _with_table(config if len(fleets) == 1 else _share(config, fleet, owner), fleet)
        if config.given.get("node") and not own.given["node"]:
            log.warning(f"the fleet {fleet} is not served: none of the nodes of --node is in it.")
            continue
        if _is_kubernetes(_with_table(config, fleet)):
            target = _kubernetes(fleet, own, clusters)
        else:
            answers_for_all = len(fleets) > 1 and _has_shared_observer(config, own)
            target = _hook(fleet, own, owner if answers_for_all else None)
        jobs.append(FleetJob(fleet, target, own.read(ApplyOptions)))
    return jobs


def _share(config: Config, fleet: str, owner: Callable[[str], str | None]) -> Config:
    """The settings with only those top-level --node and --workload that belong to the fleet."""

    def belongs(key: str, item: str | ListedWorkload) -> bool:
        node = item if isinstance(item, str) else item.node or item.name
        if owner(node) is None:
            raise UsageError(
                f"{config.sources[key]}: no fleet's `match` fits {node!r}."
                " List it in its fleet's table, or give --fleet."
            )
        return owner(node) == fleet

    lists = {key: config.given[key] for key in ("node", "workload") if key in config.given}
    given = {key: tuple(i for i in items if belongs(key, i)) for key, items in lists.items()}
    return replace(config, given={**config.given, **given})


def _with_table(config: Config, fleet: str) -> Config:
    """The settings, with those of the fleet's own table in place of the shared ones."""
    where = f"{config.path}: [fleets.{fleet}]"
    table = dashed(config.tables.get("fleets", {}).get(fleet, {}), where)
    sources = {key: f"{where} {key}" for key in table if key in FLEET_TABLE_KEYS}
    given = {key: parse(config.options[key], table[key], source) for key, source in sources.items()}
    return replace(config, given={**config.given, **given}, sources={**config.sources, **sources})


def _sources(config: Config, *names: str) -> list[str]:
    """The flags, variables or keys with which the user set any of these options."""
    return [config.sources[name] for name in names if config.given.get(name)]


def _is_kubernetes(config: Config) -> bool:
    # Any Kubernetes option implies --kubernetes.
    cluster = _sources(config, *(each.name for each in KubernetesOptions.options))
    chosen = cluster[:1] + _sources(config, "webhook", "command")
    if not chosen:
        raise UsageError(
            "say what to scale: --kubernetes, --webhook URL or "
            "--command 'PROGRAM {node} {servers}'. Add --dry-run to change nothing."
        )
    if len(chosen) > 1:
        raise UsageError(f"{chosen[0]} and {chosen[1]} are for different targets. Keep one.")
    if cluster and (misplaced := _sources(config, "node", "observe")):
        raise UsageError(
            f"{misplaced[0]} is for --webhook and --command."
            " On Kubernetes, label the workloads or list them with --workload."
        )
    return bool(cluster)


def _kubernetes(fleet: str, config: Config, clusters: dict[object, Any]) -> ScaleTarget:
    """The fleets of one cluster share its watches, which `clusters` keeps."""
    # The client library is slow to import.
    from steadyfleet_pipeline.apply.targets.kubernetes import KubernetesTarget
    from steadyfleet_pipeline.apply.targets.watch import WatchingApi

    options = config.read(KubernetesOptions)
    access = options.kubeconfig, options.kube_context
    api, pools = clusters.setdefault(access, (WatchingApi(*access), {}))
    return KubernetesTarget(api, fleet, options, config.read(ApplyOptions).count_gpus, pools)


def _has_shared_observer(shared: Config, own: Config) -> bool:
    """Whether the fleet's --observe is that of all fleets, and is not told which one asks."""
    is_shared = own.sources.get("observe") == shared.sources.get("observe")
    return is_shared and "{fleet}" not in str(own.read(HookOptions).observe)


def _hook(fleet: str, config: Config, owner: Callable[[str], str | None] | None) -> ScaleTarget:
    options = config.read(HookOptions)
    if not options.node and not options.observe:
        raise UsageError(
            "node names come from traffic, so say which may be scaled:"
            " --node NAME for each, or --observe to have them reported."
        )

    def call(setting: str | tuple[str, ...]) -> HookCall:
        if isinstance(setting, str):
            return UrlCall(setting, options.webhook_token)
        return ProgramCall(setting)

    setting = options.webhook or options.command
    assert setting
    times = config.read(ApplyOptions)
    return Hook(
        fleet,
        options.node,
        call(setting),
        times.move_timeout,
        call(options.observe) if options.observe else None,
        confirm=times.confirm_time,
        # Nodes that are listed have been given to their fleets already.
        owns=(lambda node: bool(options.node) or owner(node) == fleet) if owner else None,
    )
