"""`init`: survey the source, write the config file, and say what comes next."""

import argparse
import os
import shlex

from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.init import litellm
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.events import survey_files, survey_topic
from steadyfleet_pipeline.init.metrics import measure_capacities, survey_server
from steadyfleet_pipeline.init.pool import assume_move_time, assume_pool
from steadyfleet_pipeline.output.destination import check_destination, write_text
from steadyfleet_pipeline.output.progress import progress_bar
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.recording.source import check_sources, topic_url
from steadyfleet_pipeline.settings.config import as_written, load
from steadyfleet_pipeline.settings.prometheus_options import is_server
from steadyfleet_pipeline.settings.redaction import without_login

REPORT = "report.html"
_OF_ONE_REPLAY = ("query-start", "query-end")
"""These go into the next command. In the file, they would also make `follow` stop."""


def init(args: argparse.Namespace) -> None:
    config = load(args)
    gateways = list(filter(litellm.is_config, args.sources))
    if len(gateways) > 1:
        raise UsageError("give one config file of LiteLLM. It may `include` the others.")
    sources = [source for source in args.sources if source not in gateways]
    check_sources(sources, config)
    check_destination("--out", args.out, args.sources)
    _refuse_to_overwrite(args)
    given = as_written(args, config)
    flags = [f"--{name}={given.pop(name)}" for name in _OF_ONE_REPLAY if name in given]
    draft = Draft(config, given)

    if sources:  # A replay needs it, while a live fleet learns it from `apply`.
        assume_move_time(draft)
    gateway = litellm.read_config(gateways[0]) if gateways else None
    nodes = gateway.name_nodes(draft) if gateway else []
    with progress_bar("Reading") as progress:
        if gateway and not sources:
            traffic = gateway.survey(draft, nodes)
        elif is_server(sources[0]):
            traffic = survey_server(draft, sources[0], progress, has_callback=bool(gateway))
        elif topic_url(sources):
            traffic = survey_topic(draft, sources[0])
        else:
            traffic = survey_files(draft, sources, progress)
        if args.vllm:
            measure_capacities(draft, args.vllm, traffic)
    assume_pool(draft, traffic)
    # The callback's records cannot share a topic with sums, or with events whose fields are named.
    if any(key in draft for key in ("query", "node-field", "time-field")):
        gateway = None
    if gateway:
        draft.set("listen", litellm.LISTEN, "Where `up` takes the events of LiteLLM's callback.")
        draft.set("count-gpus", True, "On Kubernetes, `servers` counts GPUs, and not replicas.")
    FleetDefinitions.from_config(draft.config())  # The next command must not refuse the file.
    _refuse_to_overwrite(args)
    steps = gateway.write_callback(args.out, args.force) if gateway else []
    write_text("--out", args.out, draft.text())

    print("\n".join([_summary(draft), *[""] * bool(steps), *steps]))
    words = ["--config", _not_a_flag(args.out)]
    if sources:
        print(f"\nWrote {plain(args.out)}. To see what steadyfleet would have done:\n")
        shown = (_not_a_flag(without_login(source)) for source in sources)
        words = ["replay", *shown, *words, *flags, "--report", REPORT]
    else:
        print(
            f"\nWrote {plain(args.out)}. To start, with nothing scaled until you name a target:\n"
        )
        words = ["up", *words]
    print("  " + shlex.join(["steadyfleet", *words]))


def _refuse_to_overwrite(args: argparse.Namespace) -> None:
    if os.path.lexists(args.out) and not args.force:
        raise UsageError(f"{plain(args.out)} exists. Name another file with --out, or add --force.")


def _not_a_flag(path: str) -> str:
    return os.path.join(".", path) if path.startswith("-") else path


def _summary(draft: Draft) -> str:
    lines = [f"{label}: {text.removesuffix('.')}." for label, text in draft.findings.items()]
    if assumptions := draft.assumptions():
        lines += ["", "Assumed, so correct these in the file:"]
        lines += [f"  {key} = {each.value}. {each.comment}" for key, each in assumptions.items()]
    if draft.notes:
        lines += ["", "Notes:", *(f"  {note[0].upper()}{note[1:]}" for note in draft.notes)]
    return "\n".join(map(plain, lines))
