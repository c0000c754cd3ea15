"""How often a dry run asks a worker what going live would do, and what it says with no answer."""

import pytest

from steadyfleet_pipeline.apply.desired import DesiredState
from steadyfleet_pipeline.apply.dry_run import DryRunPrinter
from steadyfleet_pipeline.apply.preview import AdoptionPreview
from steadyfleet_pipeline.apply.result import ApplyState, RoundResult
from steadyfleet_pipeline.apply.workloads import Workload
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.records import Reply
from support.reconciling import goal_of

SHADOW = goal_of(8, {"chat": 7, "embed": 1})


class Worker:
    """It answers that `chat` would end at 4 and `code` at 1."""

    def __init__(self, answers=True):
        self.answers, self.asked, self.now = answers, [], 0

    async def command(self, fleet, action, timeout, **arguments):
        self.asked.append(arguments)
        if not self.answers:
            raise Failure("no worker answered.")
        return Reply(id="", changed={"chat": (7, 4), "code": (0, 1)})


class Allowed:
    async def check_scale(self, step):
        pass


def running(**counts):
    return [Workload(node, node, count, count, count) for node, count in counts.items()]


@pytest.mark.parametrize(
    ("answers", "scaled"),
    [
        (True, ["embed from 0 to 1", "chat from 2 to 4"]),
        (False, ["code from 1 to 0", "embed from 0 to 1", "chat from 2 to 7"]),
    ],
)
async def test_with_no_answer_it_shows_the_shadow_placement_and_says_so(capsys, answers, scaled):
    worker, workloads = Worker(answers), running(chat=2, code=1, embed=0)
    printer = DryRunPrinter(Allowed(), AdoptionPreview(worker, "f", 10))
    await printer.show(RoundResult(ApplyState.DRY_RUN, "", SHADOW, workloads), DesiredState(SHADOW))
    first, *rest = capsys.readouterr().out.strip().splitlines()
    assert rest == [f"Would scale {each}." for each in scaled]
    assert ("may stop short" in first) != answers
    assert worker.asked == [
        {"names": ["chat", "code", "embed"], "placement": {"chat": 2, "code": 1}, "dry_run": True}
    ]


async def test_it_asks_again_for_other_replicas_at_once_and_otherwise_after_a_while():
    worker, moved = Worker(), goal_of(8, {"chat": 8})
    preview = AdoptionPreview(worker, "f", 10, lambda: worker.now)
    rounds = [
        (0, SHADOW, 2, True),
        (1, SHADOW, 3, True),
        (10, moved, 3, False),
        (11, moved, 3, True),
        (70, moved, 3, False),
        (71, moved, 3, True),
    ]
    for worker.now, goal, chat, asks in rounds:
        worker.asked.clear()
        await preview.placement(goal, running(chat=chat))
        assert bool(worker.asked) == asks, worker.now
