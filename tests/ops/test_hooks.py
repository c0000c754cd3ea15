"""The webhook and the command, against a local server and real programs."""

import asyncio
import json
import sys

import psutil
import pytest
from aiohttp import web

from steadyfleet_pipeline.apply.driver import NO_GOAL, Driver
from steadyfleet_pipeline.apply.targets.base import Unavailable
from steadyfleet_pipeline.apply.targets.calls import MAX_ANSWER_BYTES, Program, Url
from steadyfleet_pipeline.apply.targets.hooks import BlindHook, ObservedHook
from steadyfleet_pipeline.cli.main import main
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.driving import Placed, at_rest, drive
from support.kafka import wait_until


class Cloud:
    """A webhook's other end. While `late`, it accepts a change and carries it out only later."""

    def __init__(self):
        self.counts, self.calls, self.answers, self.tokens = {}, [], [], set()
        self.late, self.queued, self.report = False, {}, None

    async def handle(self, request):
        self.tokens.add(request.headers.get("Authorization"))
        if request.method == "GET":
            return web.Response(body=self.report or json.dumps(self.counts))
        body = await request.json()
        assert set(body) == {"fleet", "node", "servers"}
        self.calls.append((body["node"], body["servers"]))
        if self.answers:
            return self.answers.pop(0)
        (self.queued if self.late else self.counts)[body["node"]] = body["servers"]
        return web.Response(status=204)


@pytest.fixture
async def cloud():
    state = Cloud()
    runner = web.ServerRunner(web.Server(state.handle))
    await runner.setup()
    await web.TCPSite(runner, HOST, 0).start()
    state.url = Url(f"http://{HOST}:{runner.addresses[0][1]}/scale?key=hush", "token")
    yield state
    await runner.cleanup()


def python(code, *arguments):
    return Program([sys.executable, "-I", "-S", "-c", code, *arguments])


async def test_listed_nodes_are_told_their_counts_and_then_each_move_donor_first(cloud):
    source = Placed(4, {"us": 3, "eu": 1})
    hook = BlindHook("default", ["us", "eu", "za"], cloud.url, 60)
    driver = Driver(source, hook, max_moves=1, timeout=60)
    await drive(driver, at_rest)
    assert source.commands == [(["eu", "us", "za"], None)]
    assert cloud.calls == [("za", 0), ("eu", 1), ("us", 3)]
    source.place(us=1, eu=3)
    await drive(driver, at_rest)
    assert cloud.calls[3:] == [("us", 2), ("eu", 2), ("us", 1), ("eu", 3)]
    assert cloud.tokens == {"Bearer token"}


async def test_a_donor_that_failed_is_asked_again_before_its_receiver_grows(cloud, caplog):
    source = Placed(2, {"us": 2})
    driver = Driver(source, BlindHook("f", ["us", "eu"], cloud.url, 60), max_moves=2, timeout=60)
    await drive(driver, at_rest)
    cloud.calls, cloud.answers = [], [web.Response(status=503, text="busy\x1b[2J\nnow")]
    source.place(us=1, eu=1)
    report = await drive(driver, at_rest)
    assert cloud.calls == [("us", 1), ("us", 1), ("eu", 1)]
    assert report.counts["failures"] == 1
    assert "answered 503: busy?[2J now" in caplog.text
    assert "hush" not in caplog.text


async def test_with_an_observer_it_adopts_waits_for_the_effect_and_mends_drift(cloud):
    cloud.counts = {"us": 3, "eu": 1}
    source = Placed(4, {"typo": 4})
    hook = ObservedHook("default", [], cloud.url, 60, cloud.url)
    driver = Driver(source, hook, max_moves=4, timeout=60)
    await drive(driver, at_rest)
    assert (source.commands, cloud.calls) == ([(["eu", "us"], {"us": 3, "eu": 1})], [])

    cloud.late = True
    source.place(us=2, eu=2)
    await drive(driver, lambda report: report.counts.get("shrunk"))
    for _ in range(5):
        await driver.round()
    assert cloud.calls == [("us", 2)]
    cloud.late, cloud.counts = False, cloud.counts | cloud.queued
    await drive(driver, at_rest)
    cloud.counts["eu"] = 0
    await drive(driver, at_rest)
    assert cloud.calls == [("us", 2), ("eu", 2), ("eu", 2)]


async def test_a_change_that_never_shows_is_asked_for_again(cloud):
    cloud.counts, cloud.late = {"us": 2, "eu": 0}, True
    now = [0]
    hook = ObservedHook("default", [], cloud.url, 60, cloud.url, clock=lambda: now[0])
    source = Placed(2, {"us": 1, "eu": 1}, live_with=["us", "eu"])
    driver = Driver(source, hook, max_moves=1, timeout=60, clock=lambda: now[0])
    await drive(driver, lambda report: report.counts.get("shrunk"))
    now[0], cloud.late = 60, False
    await drive(driver, lambda report: at_rest(report) and cloud.counts == {"us": 1, "eu": 1})
    assert cloud.calls == [("us", 1), ("us", 1), ("eu", 1)]


@pytest.mark.parametrize(
    "answer",
    [b"<html>", b"[1]", b'{"us": -1}', b'{"us": 1.5}', b'{"us": true}', b'{"\\u001b": 1}', b"\xff"],
)
async def test_a_report_that_is_not_counts_is_not_acted_on(cloud, answer):
    cloud.report = answer
    with pytest.raises(Unavailable, match="must answer with each node's servers"):
        await ObservedHook("default", [], cloud.url, 60, cloud.url).observe(NO_GOAL)


async def test_a_redirect_or_a_closed_port_is_a_failure(cloud):
    cloud.answers = [web.Response(status=302, headers={"Location": "/elsewhere"})]
    with pytest.raises(Unavailable, match="answered 302"):
        await cloud.url({}, b'{"fleet": "f", "node": "us", "servers": 1}', 60)
    address = f"{HOST}:{free_port()}"
    with pytest.raises(Unavailable, match=f"^cannot reach http://{address}: ") as failure:
        await Url(f"http://me:hush@{address}/hush", None)({}, b"{}", 60)
    assert "hush" not in str(failure.value)


async def test_a_command_gets_each_name_as_one_argument_whatever_is_in_it():
    node = "a b; echo $HOME `id` {servers} '"
    echo = "import json, sys; print(json.dumps([sys.argv[1:], sys.stdin.read()]))"
    program = python(echo, "{node}", "--count={servers}", '{"other": 1}')
    answer = await program({"node": node, "servers": 3}, b"input", 60)
    assert json.loads(answer) == [[node, "--count=3", '{"other": 1}'], "input"]


async def test_a_commands_failure_is_quoted_and_its_output_is_limited():
    with pytest.raises(Unavailable, match=r"exited with 1: no quota$"):
        await python("raise SystemExit('no quota')")({}, None, 60)
    answer = await python(f"print('x' * {3 * MAX_ANSWER_BYTES})")({}, None, 60)
    assert len(answer) == MAX_ANSWER_BYTES + 1


async def test_a_command_that_hangs_is_ended_with_its_children(tmp_path):
    code = "import os, sys, time\nif not os.fork(): os.symlink(str(os.getpid()), sys.argv[1])\n"
    hang = python(code + "time.sleep(100)", str(tmp_path / "pid"))
    call = asyncio.create_task(hang({}, None, 60))
    await asyncio.to_thread(wait_until, (tmp_path / "pid").is_symlink)
    child = psutil.Process(int(str((tmp_path / "pid").readlink())))
    call.cancel()
    await asyncio.gather(call, return_exceptions=True)

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(ended)
    with pytest.raises(Unavailable, match=r"did not end in 0\.1 s"):
        await python("import time; time.sleep(100)")({}, None, 0.1)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ([], "say what to scale"),
        (["--webhook", "http://127.0.0.1:1"], "say which may be scaled"),
        (["--webhook", "ftp://127.0.0.1"], "starts with http://"),
        (["--webhook", "http://127.0.0.1:port"], "starts with http://"),
        (["--webhook", "http://127.0.0.1:1", "--namespace", "a"], "different targets"),
        (["--kubernetes", "--node", "us"], "label the workloads"),
        (["--kubernetes", "--fleet", "two words"], "--workload"),
        (["--namespace", "a/../b"], "one namespace"),
        (["--workload", "daemonset/a"], "deployment/NAME or statefulset/NAME"),
        (["--command", "true | true"], "no shell"),
        (["--command", "true {nodes}"], "only {fleet}, {node} and {servers}"),
        (["--command", "{node}"], "a program and its arguments"),
        (["--command", "true 'a"], "quotes"),
        (["--command", "./no-such-program", "--node", "us"], "not an executable file"),
        (["--command", "true", "--observe", "true {node}"], "reports every node"),
        (["--parallel", "0"], "from 1 to"),
        (["--poll", "0s"], "above 0"),
        (["--metrics", "localhost"], "HOST:PORT"),
        (["--release", "--dry-run"], "cannot go with"),
    ],
)
def test_wrong_usage_is_explained(words, advice, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    assert main(["apply", "--broker", f"{HOST}:{free_port()}", *words]) == 2
    assert advice in capsys.readouterr().err
