"""Compares steadyfleet with KEDA on simulated replicas, and prints Markdown.

python -m benchmarks.closed_loop                          every variant, on the reported scenarios
python -m benchmarks.closed_loop gateway --set tuning     one variant, on the tuning scenarios
python -m benchmarks.closed_loop keda:0.15 --timeline cold-1

A variant of steadyfleet is a source (gateway, metrics, both, or log for no observations), with any
of +right, +high or +low for a starting capacity, and +no-targets. A timeline also takes never,
informed and keda:TARGET. Its load is in replicas, and its true capacity in work a second.
The data are read from ../shared/data, or from the folder that TRACES names.
"""

import argparse
import sys
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial

from benchmarks.closed_loop import data, report
from benchmarks.closed_loop.cache import cached
from benchmarks.closed_loop.cluster import Result
from benchmarks.closed_loop.loop import Policy, simulate
from benchmarks.closed_loop.ours import Steadyfleet, Variant
from benchmarks.closed_loop.rivals import RIVALS
from benchmarks.closed_loop.scenarios import SETS, Scenario
from benchmarks.closed_loop.timing import fit

VARIANTS = (
    *("gateway", "metrics", "both", "gateway+no-targets", "metrics+no-targets"),
    *("gateway+right", "gateway+high", "gateway+low", "log"),
)
SCENARIOS = SETS["tuning"] | SETS["reported"]


def policy_named(name: str) -> Callable[[Scenario], Policy]:
    return RIVALS.get(name) or partial(Steadyfleet, Variant.parse(name))


def run(policy: str, scenario: str) -> Result:
    return simulate(policy_named(policy)(cached(scenario, SCENARIOS[scenario])))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("policies", nargs="*", default=VARIANTS, metavar="POLICY")
    parser.add_argument("--set", choices=SETS, default="reported")
    parser.add_argument("--only", nargs="+", default=["*"], help="scenarios, such as 'cold-*'")
    parser.add_argument("--each", action="store_true", help="a row for each scenario")
    parser.add_argument("--timeline", choices=SCENARIOS, metavar="SCENARIO")
    parser.add_argument("--models", nargs="+", default=[], help="those that a timeline shows")
    parser.add_argument("--every", type=int, choices=[5, 15, 30, 60, 120, 300], default=60)
    options = parser.parse_args()
    try:
        for name in options.policies:
            policy_named(name)
    except ValueError as error:
        parser.error(f"{error}. See --help.")
    return options


def main() -> None:
    options = arguments()
    for path in (data.SWEEPS, data.REQUESTS):
        if not path.exists():
            print(f"Skipped: {path} is absent. Put it there, or set TRACES.")
            return
    if options.timeline:
        scenario = cached(options.timeline, SCENARIOS[options.timeline])
        if unknown := set(options.models) - {model.name for model in scenario.models}:
            sys.exit(f"{options.timeline} has no model {min(unknown)!r}. Leave --models out.")
        policy = policy_named(options.policies[0])(scenario)
        print(*report.timeline(policy, options.every, options.models), sep="\n")
        return

    names = list(SETS[options.set])
    if not data.SERVEGEN.exists():
        print(f"ServeGen's scenarios are skipped: {data.SERVEGEN} is absent.\n")
        names = [name for name in names if not name.startswith("servegen")]
    chosen = [name for name in names if any(fnmatch(name, each) for each in options.only)]
    if not chosen:
        sys.exit(f"--only matches none of: {', '.join(names)}.")
    rivals = {
        policy: {name: cached(f"{name} {policy}", partial(run, policy, name)) for name in names}
        for policy in RIVALS
    }
    variants = [policy for policy in options.policies if policy not in RIVALS]
    ours = {policy: {name: run(policy, name) for name in chosen} for policy in variants}
    print(*report.table(rivals, ours, chosen, options.each), "", sep="\n")
    print(*report.targets(rivals, ours), sep="\n")
    print(f"\nThe replicas' timing fits the real server's within {fit()[1]:.1%} (median).")


if __name__ == "__main__":
    main()
