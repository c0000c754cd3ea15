"""The demo's scenario and its view, on the real fleet and with no broker."""

import io
import re
from dataclasses import asdict

import pytest
from rich.console import Console

from steadyfleet import Fleet
from steadyfleet_pipeline.demo import loop, scenario
from steadyfleet_pipeline.demo.replicas import Simulation
from steadyfleet_pipeline.demo.view import LiveView, PlainLines
from steadyfleet_pipeline.output.records import move_record, summary_record
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_settings
from support.command import parsed

STEPS_A_MINUTE = 60 // loop.STEP_SECONDS


@pytest.fixture(scope="module")
def states():
    """The summary and all moves so far, after each step of the first two real minutes."""
    config = load(parsed("run", "--config", scenario.CONFIG), {})
    fleet = Fleet(fleet_settings(config, "default"))
    simulation, moves, found = Simulation(fleet.placement), [], []
    for _ in range(120 * loop.SPEED // loop.STEP_SECONDS):
        requests, reports = simulation.run(loop.STEP_SECONDS)
        simulation.follow(fleet.placement)  # Decisions come one step late, as through Kafka.
        nodes, times, tokens = zip(*requests, strict=True)
        moves += fleet.feed(nodes, tokens, times)
        for node, report in reports.items():
            moves += fleet.observe(node, simulation.time, **asdict(report))
        found.append((summary_record(fleet.summary()), list(map(move_record, moves[-20:]))))
    return found


def seen(states, node, first, last):
    """A node's observations between these simulated minutes."""
    part = states[first * STEPS_A_MINUTE : last * STEPS_A_MINUTE]
    return [summary["observed"][node] for summary, _ in part]


def frame(states, minute, width=80, height=24):
    view = LiveView("the footer")
    for state in states[: minute * STEPS_A_MINUTE]:
        view.update(*state)
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(view)
    return console.file.getvalue()


def test_requests_queue_and_fail_until_replicas_have_started_and_the_capacity_is_learned(states):
    calm, rush, after = (seen(states, "chat", *span) for span in ((0, 4), (5, 14), (14, 18)))
    assert (calm[-1]["failed"], calm[-1]["capacity_source"]) == (0, "estimated")
    assert max(each["waiting"] for each in rush) > 100
    assert rush[-1]["failed"] == after[-1]["failed"] > 100 and after[0]["ready"] >= 4
    true = scenario.MODELS["chat"]
    assert after[0]["capacity"] == pytest.approx(true.capacity, rel=0.1)
    assert after[0]["start_time"] == pytest.approx(true.start_seconds, abs=20)


def test_each_later_caption_comes_true(states):
    assert seen(states, "code", 18, 31)[-1]["ready"] >= 5
    assert {each["ready"] for each in seen(states, "legal", 30, 42)} >= {0, 1}
    assert "stuck" in {each["trouble"] for each in seen(states, "search", 42, 54)}
    assert not any(each["trouble"] for each in states[-1][0]["observed"].values())


def test_a_frame_shows_the_queue_the_starting_replicas_the_bound_and_the_reasons(states):
    text, chat = " ".join(frame(states, 7).split()), seen(states, "chat", 0, 7)[-1]
    figures = f"{chat['waiting']} {chat['failed']} \\? {chat['capacity']:,.0f} measured 6,000"
    assert re.search(f"chat 4 GPU ■■□+ [▁-█]+ {figures}", text)
    for part in ("09:07:00", "chat's load triples", "chat: servers are starting", "S*", "replica"):
        assert part in text


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (60, 20), (20, 20)])
def test_a_frame_fits_the_terminal(states, width, height):
    lines = frame(states, 44, width, height).splitlines()
    assert len(lines) <= height
    assert max(map(len, lines)) <= width


def test_every_caption_fits_80_columns():
    assert max(len(phase.caption) for phase in scenario.PHASES) <= 78


def test_a_name_that_somebody_else_wrote_to_the_topic_cannot_drive_the_terminal(states):
    summary, moves = states[50]
    state = summary, [move | {"explanation": "\x1b[2J got a replica."} for move in moves]
    for text in (frame([state], 1), "".join(PlainLines().after(*state))):
        assert "[2J got" in text and "\x1b" not in text
