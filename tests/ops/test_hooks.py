"""The webhook and the command, against a local server and real programs."""

import asyncio
import hashlib
import json
import subprocess
import sys

import psutil
import pytest
from aiohttp import web

from steadyfleet_pipeline.apply import handover, moves
from steadyfleet_pipeline.apply.handover import NodeNote
from steadyfleet_pipeline.apply.lock import Term
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import (
    CallDeferred,
    CallFailed,
    CallUnanswered,
    SetupProblem,
)
from steadyfleet_pipeline.apply.targets.calls import MAX_ANSWER_BYTES, ProgramCall, UrlCall
from steadyfleet_pipeline.apply.targets.hooks import Hook
from steadyfleet_pipeline.apply.targets.retry_after import requested_wait
from steadyfleet_pipeline.apply.workloads import NO_GOAL
from steadyfleet_pipeline.cli.main import main
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.kafka import gone, wait_until
from support.reconciling import FakeFleet, is_idle, run_until


class FakeScaler:
    """A webhook server. While `late`, it accepts a change and carries it out only later."""

    def __init__(self):
        self.counts, self.calls, self.answers, self.tokens = {}, [], [], set()
        self.hung, self.released = set(), asyncio.Event()
        self.late, self.queued, self.observation = False, {}, None

    async def handle(self, request):
        self.tokens.add(request.headers.get("Authorization"))
        if request.method == "GET":
            return web.Response(body=self.observation or json.dumps(self.counts))
        body = await request.json()
        assert set(body) == {"fleet", "node", "servers"}
        self.calls.append((body["node"], body["servers"]))
        if body["node"] in self.hung:
            await self.released.wait()
        if self.answers:
            return self.answers.pop(0)
        (self.queued if self.late else self.counts)[body["node"]] = body["servers"]
        return web.Response(status=204)


@pytest.fixture
async def scaler():
    state = FakeScaler()
    runner = web.ServerRunner(web.Server(state.handle))
    await runner.setup()
    await web.TCPSite(runner, HOST, 0).start()
    state.url = UrlCall(f"http://{HOST}:{runner.addresses[0][1]}/scale?key=hush", "token")
    yield state
    state.released.set()
    await runner.cleanup()


def python(code, *arguments):
    return ProgramCall([sys.executable, "-I", "-S", "-c", code, *arguments])


async def test_listed_nodes_are_told_their_counts_and_then_each_move_donor_first(scaler):
    source = FakeFleet(4, {"us": 3, "eu": 1})
    hook = Hook("default", ["us", "eu", "za"], scaler.url, 60)
    reconciler = Reconciler(source, hook, max_moves=1, timeout=60)
    await run_until(reconciler, is_idle)
    assert source.commands == [(["eu", "us", "za"], None)]
    assert scaler.calls == [("za", 0), ("eu", 1), ("us", 3)]
    source.place(us=1, eu=3)
    await run_until(reconciler, is_idle)
    assert scaler.calls[3:] == [("us", 2), ("eu", 2), ("us", 1), ("eu", 3)]
    assert scaler.tokens == {"Bearer token"}


async def test_a_donor_that_failed_is_asked_again_before_its_receiver_grows(scaler, caplog):
    source = FakeFleet(2, {"us": 2})
    reconciler = Reconciler(
        source, Hook("f", ["us", "eu"], scaler.url, 60), max_moves=2, timeout=60
    )
    await run_until(reconciler, is_idle)
    scaler.calls, scaler.answers = [], [web.Response(status=503, text="busy\x1b[2J\nnow")]
    source.place(us=1, eu=1)
    result = await run_until(reconciler, is_idle)
    assert scaler.calls == [("us", 1), ("us", 1), ("eu", 1)]
    assert result.counts["failures"] == 1
    assert "answered 503: busy?[2J now" in caplog.text
    assert "hush" not in caplog.text


async def test_with_an_observer_it_adopts_waits_for_the_effect_and_corrects_drift(scaler):
    scaler.counts = {"us": 3, "eu": 1}
    source = FakeFleet(4, {"typo": 4})
    hook = Hook("default", [], scaler.url, 60, scaler.url, confirm=0.2)
    reconciler = Reconciler(source, hook, max_moves=4, timeout=60)
    await run_until(reconciler, is_idle)
    assert (source.commands, scaler.calls) == ([(["eu", "us"], {"us": 3, "eu": 1})], [])

    scaler.late = True
    source.place(us=2, eu=2)
    await run_until(reconciler, lambda result: result.counts.get("shrunk"))
    for _ in range(5):
        await reconciler.run_round()
    assert scaler.calls == [("us", 2)]
    scaler.late, scaler.counts = False, scaler.counts | scaler.queued
    await run_until(reconciler, is_idle)
    scaler.counts["eu"] = 0
    await run_until(reconciler, is_idle)
    assert scaler.calls == [("us", 2), ("eu", 2), ("eu", 2)]


async def test_an_observer_can_report_the_pool_and_which_servers_are_ready(scaler):
    def report(pool, **nodes):
        scaler.observation = json.dumps({"pool": pool, "nodes": nodes})

    source = FakeFleet(99, {}, big=4)
    target = Hook("default", [], scaler.url, 60, scaler.url)
    reconciler = Reconciler(source, target, max_moves=1, timeout=60, confirm=0.2)
    report(10, big={"servers": 2, "ready": 1}, small=1)
    await run_until(reconciler, lambda _: source.ready)
    assert (source.desired.goal.servers, source.ready) == (10, {"big": 1, "small": 1})
    # The replica that is not ready uses up --parallel, and no server goes beyond the reported pool.
    source.place(big=2, small=2)
    report(9, big=2, small=1)
    await run_until(reconciler, lambda _: source.desired.pool == 9)
    assert scaler.calls == []
    await reconciler.close()


@pytest.mark.parametrize("listed", [[], ["chat", "acme/code"]])
async def test_a_hook_may_use_a_nodes_alias_and_is_called_by_the_name_that_it_uses(scaler, listed):
    scaler.counts = {"acme/chat": 2, "acme/code": 0} if not listed else {"chat": 2, "code": 0}
    source = FakeFleet(2, {})
    source.alias(**{"acme/chat": "chat", "acme/code": "code"})
    hook = Hook("default", listed, scaler.url, 60, scaler.url)
    reconciler = Reconciler(source, hook, max_moves=None, timeout=60)
    await run_until(reconciler, lambda _: source.ready)
    assert source.commands == [(["chat", "code"], {"chat": 2})]
    assert source.ready == {"chat": 2, "code": 0}
    source.place(code=2)
    await run_until(reconciler, lambda result: result.counts.get("grown"))
    assert scaler.calls == [("chat" if listed else "acme/chat", 0), ("acme/code", 2)]
    scaler.counts = {"chat": 0, "acme/chat": 0}
    with pytest.raises(SetupProblem, match="both 'chat' and 'acme/chat'"):
        await hook.observe(source.desired.goal)


def test_a_note_of_version_1_opens_and_a_large_one_keeps_its_calls():
    stored = "1 c$}+NDlJyBiZ<3U(J3h^P1P~hF*7s;Gh=m>QcHnShB}5iX^A<-sX7Kg2xi6B0szD^5Sa"
    assert handover.decode(stored) == {
        "us": NodeNote(3, 4, True, 3, 615, True),
        "eu": NodeNote(1, 1),
    }
    assert handover.decode("") == handover.decode("1 damaged") == {}
    with pytest.raises(Failure, match="Upgrade"):
        handover.decode("2 anything")
    note = {hashlib.sha256(bytes(n)).hexdigest(): NodeNote(9, 9) for n in range(999)}
    text = handover.encode(note | {"called": NodeNote(1, 1, True, 1, 60)})
    assert len(text) <= 4096
    assert "called" in handover.decode(text)


async def test_a_change_that_never_shows_is_asked_for_again(scaler):
    scaler.counts, scaler.late = {"us": 2, "eu": 0}, True
    now = [0]
    hook = Hook("default", [], scaler.url, 60, scaler.url, clock=lambda: now[0])
    source = FakeFleet(2, {"us": 1, "eu": 1}, live_with=["us", "eu"])
    source.lock.term = Term({"us": NodeNote(2, 2), "eu": NodeNote(0, 0)})
    reconciler = Reconciler(source, hook, max_moves=1, timeout=60, clock=lambda: now[0])
    await run_until(reconciler, lambda result: result.counts.get("shrunk"))
    now[0], scaler.late = 60, False
    await run_until(
        reconciler, lambda result: is_idle(result) and scaler.counts == {"us": 1, "eu": 1}
    )
    assert scaler.calls == [("us", 1), ("us", 1), ("eu", 1)]


@pytest.mark.parametrize(
    "answer",
    [
        b"<html>",
        b"[1]",
        b'{"us": -1}',
        b'{"us": 1.5}',
        b'{"us": true}',
        b'{"\\u001b": 1}',
        b"\xff",
        b'{"pool": -1, "nodes": {}}',
        b'{"pol": 8, "nodes": {}}',
        b'{"us": {"servers": 1, "ready": 2}}',
    ],
)
async def test_a_report_that_is_not_counts_is_not_acted_on(scaler, answer):
    scaler.observation = answer
    with pytest.raises(CallFailed, match="must answer with each node's servers"):
        await Hook("default", [], scaler.url, 60, scaler.url).observe(NO_GOAL)


async def test_an_answer_that_repeats_our_secrets_is_quoted_without_them(scaler):
    call = UrlCall(f"{scaler.url.name}/scale?key=hush-in-query", "token")
    scaler.observation = '{"error": "hush-in-query is no key"}'
    scaler.answers = [web.Response(status=403, text="hush-in-query is no key")]
    body = b'{"fleet": "f", "node": "us", "servers": 1}'
    for attempt in (Hook("f", [], call, 60, call).observe(NO_GOAL), call({}, body, 60)):
        with pytest.raises(CallFailed, match=r"\.\.\. is no key") as failure:
            await attempt
        assert "hush" not in str(failure.value)


async def test_a_redirect_or_a_closed_port_is_a_failure(scaler):
    scaler.answers = [web.Response(status=302, headers={"Location": "/elsewhere"})]
    with pytest.raises(CallFailed, match="answered 302"):
        await scaler.url({}, b'{"fleet": "f", "node": "us", "servers": 1}', 60)
    address = f"{HOST}:{free_port()}"
    with pytest.raises(CallFailed, match=f"^http://{address} cannot be reached") as failure:
        await UrlCall(f"http://me:hush@{address}/hush", None)({}, b"{}", 60)
    assert "hush" not in str(failure.value)


async def test_a_hung_webhook_call_does_not_block_other_nodes(scaler, monkeypatch):
    monkeypatch.setattr(moves, "SLOW_CALL_S", 0.1)
    scaler.counts, scaler.hung = {"a": 0, "b": 0}, {"a"}
    hook = Hook("default", [], scaler.url, 600, scaler.url, confirm=0.1)
    source = FakeFleet(4, {"a": 2, "b": 2}, live_with=["a", "b"])
    reconciler = Reconciler(source, hook, max_moves=1, timeout=600)
    await run_until(reconciler, lambda _: scaler.counts == {"a": 0, "b": 2}, seconds=30)
    scaler.released.set()
    await run_until(reconciler, is_idle)
    assert scaler.counts == {"a": 2, "b": 2}


async def test_a_call_that_was_given_up_keeps_its_servers_since_it_may_still_act(scaler):
    scaler.counts, scaler.hung, now = {"a": 0, "b": 0}, {"a"}, [0.0]
    hook = Hook("default", [], scaler.url, 0.5, scaler.url, confirm=600)
    source = FakeFleet(2, {})
    reconciler = Reconciler(source, hook, max_moves=9, timeout=600, clock=lambda: now[0])
    await run_until(reconciler, is_idle)
    source.place(a=2)
    source.wake("a")
    await run_until(reconciler, lambda result: result.counts.get("failures"))
    source.place(b=2)
    for _ in range(20):
        now[0] += 1
        await reconciler.run_round()
        await asyncio.sleep(0.01)
    scaler.released.set()
    await run_until(reconciler, lambda _: scaler.counts["a"])
    assert scaler.counts["a"] + scaler.counts["b"] == 2
    await reconciler.close()


async def test_a_webhooks_retry_after_holds_back_the_calls_for_all_nodes(scaler, caplog):
    scaler.answers = [web.Response(status=429, text="Slow down.", headers={"Retry-After": "120"})]
    source = FakeFleet(2, {"us": 1, "eu": 1}, live_with=["us", "eu"])
    hook = Hook("f", ["us", "eu"], scaler.url, 60)
    reconciler = Reconciler(source, hook, max_moves=1, timeout=60)
    result = await run_until(reconciler, lambda _: "us: not scaled" in caplog.text, seconds=30)
    assert (scaler.calls, result.counts["failures"]) == ([("eu", 1)], 1)
    assert "eu: not scaled to 1, next try in 120 s" in caplog.text
    assert "answered 429: Slow down. It asked us to wait 120 s." in caplog.text
    with pytest.raises(CallDeferred):
        await scaler.url({}, None, 60)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("30", 30),
        ("Mon, 05 Jan 2026 08:01:30 GMT", 90),
        ("Mon, 05 Jan 2026 07:00:00 GMT", 0),
        ("9" * 400, 600),
        ("Mon, 05 Jan 99999999999999999999 08:01:30 GMT", 0),
        *((text, 0) for text in ("", "-5", "nan", "soon", "²")),
    ],
    ids=lambda value: str(value)[:30],
)
def test_retry_after_is_read_as_seconds_or_as_a_date_by_the_servers_clock(text, seconds):
    assert requested_wait({"Retry-After": text, "Date": "Mon, 05 Jan 2026 08:00:00 GMT"}) == seconds


CALL_AND_EXIT = """
import asyncio, sys
from steadyfleet_pipeline.apply.targets.calls import ProgramCall
print(asyncio.run(ProgramCall(sys.argv[1:])({}, b"", 20)).decode())
"""
SERVER = """
echo $$ > pid; until [ -e go ]; do sleep 0.05; done
head -c 300000 /dev/zero && head -c 300000 /dev/zero >&2 && touch survived
"""


def test_a_background_process_is_not_waited_for_and_can_print_after_apply_has_exited(tmp_path):
    (tmp_path / "server.sh").write_text(SERVER)
    words = [sys.executable, "-c", CALL_AND_EXIT, "sh", "-c", "sh server.sh & echo started"]
    try:
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert (done.stdout.strip(), done.stderr) == ("started", "")
        pid = tmp_path / "pid"
        server = psutil.Process(int(wait_until(lambda: pid.exists() and pid.read_text())))
    finally:
        (tmp_path / "go").touch()
    wait_until(lambda: gone([server]))
    assert (tmp_path / "survived").exists()


async def test_a_command_gets_each_name_as_one_argument_whatever_is_in_it():
    node = "a b; echo $HOME `id` {servers} '"
    echo = "import json, sys; print(json.dumps([sys.argv[1:], sys.stdin.read()]))"
    program = python(echo, "{node}", "--count={servers}", '{"other": 1}')
    answer = await program({"node": node, "servers": 3}, b"input", 60)
    assert json.loads(answer) == [[node, "--count=3", '{"other": 1}'], "input"]


async def test_a_commands_failure_is_quoted_and_its_output_is_limited():
    with pytest.raises(CallFailed, match=r"exited with 1: no quota$"):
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
    with pytest.raises(CallUnanswered, match=r"did not end in 0\.1 s"):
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
        (["--workload", "llama"], "KIND/NAME"),
        (["--pool-selector", " "], "a label selector"),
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
