"""Taking turns, and writing a ratio down."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Run:
    value: float
    """Seconds for a command, or requests a second for a worker."""
    peak_bytes: float


@dataclass(frozen=True)
class Bench:
    rounds: int
    scale: float
    folder: Path
    by_cpu: bool
    quick: bool

    def size(self, full: int) -> int:
        return int(full * self.scale)

    def command(self, *words: object) -> Run:
        """Run a process from its start to its end."""
        usage = [sys.executable, "-S", str(Path(__file__).with_name("usage.py")), *map(str, words)]
        done = subprocess.run(usage, capture_output=True, text=True, cwd=self.folder)
        if done.returncode:
            raise SystemExit(f"{words} failed:\n{done.stderr[-3000:]}")
        seconds, cpu_seconds, peak_bytes = map(float, done.stdout.split())
        return Run(cpu_seconds if self.by_cpu else seconds, peak_bytes)

    def in_turn(self, *sides: Callable[[], Run]) -> list[Sequence[Run]]:
        """Each side's runs. They take turns, so a drift in the machine's speed affects all."""
        rounds = [[side() for side in sides] for _ in range(self.rounds)]
        return list(zip(*rounds, strict=True))


def values(runs: Sequence[Run]) -> list[float]:
    return [run.value for run in runs]


def report_memory(ours: Sequence[Run], peer: Sequence[Run]) -> None:
    mine, theirs = ([run.peak_bytes / 1e6 for run in runs] for runs in (ours, peer))
    report("Its peak memory / release 2", mine, theirs, "MB", most=1)


def report(
    work: str,
    ours: Sequence[float],
    peer: Sequence[float],
    unit: str,
    least: float | None = None,
    most: float | None = None,
) -> None:
    """Print a row. The ratio is ours over the peer's, or for seconds the peer's over ours."""
    faster = unit == "s"
    ratios = [b / a if faster else a / b for a, b in zip(ours, peer, strict=True)]
    ratio = statistics.median(ratios)
    target, met = (f"≥ {least:g}", ratio >= least) if least else ("", True)
    if most:
        target, met = f"≤ {most:g}", ratio <= most
    spread = f" ({figure(min(ratios))} to {figure(max(ratios))})"
    cells = (
        work,
        f"{figure(statistics.median(ours))} {unit}",
        f"{figure(statistics.median(peer))} {unit}",
        figure(ratio) + (" times as fast" if faster else "") + (spread if len(ratios) > 1 else ""),
        target,
        ("met" if met else "**missed**") if target else "",
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
