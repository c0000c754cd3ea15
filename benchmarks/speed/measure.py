"""Taking turns, and writing a ratio down."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
STEADYFLEET = str(Path(sys.executable).with_name("steadyfleet"))

# A child starts with its parent's memory on its account, so a small process must start it.
_WEIGH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Bench:
    rounds: int
    scale: float
    folder: Path

    def size(self, full: int) -> int:
        return int(full * self.scale)

    def in_turn(self, sides: Mapping[str, Callable[[], float]]) -> dict[str, list[float]]:
        """Each side's figure in each round. Turns spread the machine's moods over all sides."""
        figures: dict[str, list[float]] = {name: [] for name in sides}
        for _ in range(self.rounds):
            for name, side in sides.items():
                figures[name].append(side())
        return figures

    def against(
        self,
        work: str,
        ours: Callable[[], float],
        peer: Callable[[], float],
        unit: str,
        most: float,
    ) -> None:
        """Report a figure of ours that should be at most `most` times the peer's."""
        figures = self.in_turn({"ours": ours, "peer": peer})
        report(work, figures["ours"], figures["peer"], unit, most=most)


def report(
    work: str,
    ours: Sequence[float],
    peer: Sequence[float],
    unit: str,
    least: float | None = None,
    most: float | None = None,
) -> None:
    ratios = [a / b for a, b in zip(ours, peer, strict=True)]
    ratio = statistics.median(ratios)
    target, met = (f"≥ {least:g}", ratio >= least) if least else ("", True)
    if most:
        target, met = f"≤ {most:g}", ratio <= most
    cells = (
        work,
        f"{figure(statistics.median(ours))} {unit}",
        f"{figure(statistics.median(peer))} {unit}",
        f"{figure(ratio)} ({figure(min(ratios))} to {figure(max(ratios))})",
        target,
        ("met" if met else "**missed**") if target else "",
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start


def command_seconds(*command: object) -> float:
    """From the start of a process to its end."""
    words = list(map(str, command))
    return seconds(lambda: subprocess.run(words, check=True, capture_output=True))


def peak_megabytes(*command: object) -> float:
    words = [sys.executable, "-S", "-c", _WEIGH, *map(str, command)]
    peak = int(subprocess.run(words, check=True, capture_output=True).stdout)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
