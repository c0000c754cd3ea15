"""Comparing under `capacity = "auto"`: keeping the requests until the capacities are known."""

import pickle
import statistics
import tempfile
from collections.abc import Iterator, Mapping

from steadyfleet.internal import SECOND, Learned, Rule
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.text import plain, short_name
from steadyfleet_pipeline.reading.batch import Batch

_SHOWN = 5
_FAR_OFF = 1.25
"""A given capacity that differs by this factor from the measured one gets a remark."""


class KeptRequests:
    """Batches in a temporary file that has no name, so that it goes however the process ends."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self._file, self._count = tempfile.TemporaryFile(), 0  # noqa: SIM115

    def add(self, batch: Batch) -> None:
        rows = batch.take(slice(None)).compact()
        self.names.update(dict.fromkeys(rows.names))
        try:
            pickle.dump(rows, self._file)
            self._file.flush()
        except OSError as error:
            raise Failure(
                f"cannot keep the requests until the capacities are learned: {error.strerror}."
                " Set TMPDIR to a folder with more space, or give --capacity."
            ) from None
        self._count += 1

    def batches(self) -> Iterator[Batch]:
        with self._file as file:
            file.seek(0)
            for _ in range(self._count):
                yield pickle.load(file)


def require_known(learned: Mapping[str, Learned]) -> None:
    if not all(known.work_per_ms for known in learned.values()):
        raise Failure(
            "the recording is too short to learn a capacity from, so there is no score. Give a"
            " longer one, or what one replica serves, such as --capacity 4/1s."
        )


def is_all_assumed(learned: Mapping[str, Learned]) -> bool:
    """True if no replica was observed, so that the capacities only follow from the pool's size."""
    sources = {known.source for known in learned.values()}
    return "assumed" in sources and sources <= {"assumed", "given"}


def capacity_remarks(learned: Mapping[str, Learned], rule: Rule) -> list[str]:
    """Say which capacities the scores rest on, where those are not simply the settings'."""
    auto = {name: known for name, known in learned.items() if rule.node(name).is_auto}
    remarks = []
    if auto and is_all_assumed(learned):
        usual = statistics.median(k.work_per_ms / rule.node(n).size for n, k in auto.items())
        remarks.append(
            "The capacity is auto, and the recording shows no replica at work. So these scores"
            " rest on a guess from the busiest time and the pool's size: that a GPU serves"
            f" {_per_second(usual)}. Give --capacity before you rely on them."
        )
    elif auto:
        remarks.append(
            "The capacity is auto, so these scores rest on the capacities and start times that"
            f" had been learned by the recording's end: {_listed(auto)}."
        )
    far_off = {
        name: known
        for name, known in learned.items()
        if known.source == "measured" and (given := rule.node(name).capacity)
        if not 1 / _FAR_OFF < known.work_per_ms * rule.interval_ms / given < _FAR_OFF
    }
    if far_off:
        remarks.append(
            "These scores rest on the given capacities, but the recording shows others:"
            f" {_listed(far_off)}. Correct the settings, or use --capacity auto."
        )
    return remarks


def _per_second(work_per_ms: float) -> str:
    return f"{float(f'{work_per_ms * SECOND:.3g}'):.15g}/1s"


def _listed(learned: Mapping[str, Learned]) -> str:
    """Those that are least certain come first."""
    names = sorted(learned, key=lambda name: (learned[name].source, name))
    shown = ", ".join(
        f"{short_name(name)} {_per_second(learned[name].work_per_ms)} ({learned[name].source})"
        for name in names[:_SHOWN]
    )
    return plain(shown + f" and {len(names) - _SHOWN:,} more" * (len(names) > _SHOWN))
