"""Marked prompts and secrets go through every command, and are in no topic, log, page or file.

The only place that may hold them is the topic that `send` is told to copy the user's rows to.
"""

import base64
import contextlib
import importlib
import json
import re
import time

import pytest

from steadyfleet_pipeline.cli.main import COMMANDS
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.settings.options import Group
from support import gateways, raw_http
from support.clusters import KEY_PASSWORD, PASSWORDS
from support.collecting import Service
from support.command import steadyfleet
from support.kafka import produce, read_committed, topics, unique
from support.litellm import ask
from support.vllm import TOKENS

MARK = "zebra"
PROMPT, KEY, LOGIN = f"my {MARK} has a rash", f"sk-9{MARK}8Xq7Lm2Rt5Vb1", f"me:{MARK}-login"
SECRETS = {
    "collect-token": f"{MARK}-collect-token-0123456789",
    "prometheus-auth": f"me:{MARK}-prometheus",
    "prometheus-header": f"X-API-Key={MARK}-header",
    "prometheus-token": f"{MARK}-prometheus-token",
    "sasl-password": PASSWORDS["alice"],
    "schema-registry-auth": f"me:{MARK}-registry",
    "schema-registry-token": f"{MARK}-registry-token",
    "tls-key-password": KEY_PASSWORD,
    "webhook-token": f"{MARK}-webhook-token",
}
"""By option."""
BASIC = [
    base64.b64encode(login.encode()).decode().rstrip("=")
    for login in (LOGIN, SECRETS["prometheus-auth"], SECRETS["schema-registry-auth"])
]
MARKED = re.compile("|".join(map(re.escape, [MARK, *SECRETS.values(), *BASIC])).encode(), re.I)
FLEET = ("--servers", 4, "--capacity", "2000/1s")
PAGES = ("/metrics", "/status", "/healthz", "/readyz", "/nothing")

LITELLM = f"""\
model_list:
  - model_name: chat
    litellm_params:
      model: hosted_vllm/org/chat-8b
      api_base: http://{LOGIN}@chat.test:8000/v1?key={KEY}
      api_key: {KEY}
      extra_headers: {{X-Key: {KEY}}}
general_settings: {{master_key: {KEY}}}
"""


def variables(*options):
    return {f"STEADYFLEET_{name.upper().replace('-', '_')}": SECRETS[name] for name in options}


def good_records(start):
    """Twenty minutes of LiteLLM's events. Every tenth has failed, and its error quotes a key."""
    records = []
    for row, (at, model) in enumerate(gateways.REQUESTS):
        error = None if row % 10 else "timeout"
        event = gateways.litellm_event(row, model, at - gateways.START + start, error=error)
        event["error_information"]["error_message"] = event["error_str"] = f"{KEY}: {PROMPT}"
        event["api_base"] = f"http://{LOGIN}@{model}.test:8000/v1?key={KEY}"
        event["messages"] = [{"role": "user", "content": PROMPT}]
        event["response"]["choices"] = [{"message": {"content": PROMPT}}]
        event["metadata"] = {"user_api_key": KEY, "headers": {"authorization": f"Bearer {KEY}"}}
        records.append(json.dumps(event).encode())
    return records


def bad_records(start):
    event = gateways.litellm_event("bad", "chat", start)
    texts = [
        PROMPT,
        f'{{"prompt":"{PROMPT}"',
        json.dumps({"prompt": PROMPT, KEY: 1}),
        json.dumps(event | {"startTime": PROMPT, "endTime": PROMPT}),
        json.dumps(event | {"prompt_tokens": KEY}),
        json.dumps({"node": PROMPT * 100, "time": start}),
        json.dumps({"steadyfleet": 1, "outcome": KEY}),
        json.dumps({"steadyfleet": 1, "observed": "chat", "time": start, "ready": KEY}),
    ]
    return [text.encode() for text in texts]


class Journey:
    """Each command's turn, in order. Everything that a command shows is added to `shown`."""

    def __init__(self, secured, metrics, folder, stack):
        self.secured, self.metrics, self.folder, self.stack = secured, metrics, folder, stack
        self.group, self.start = unique("g"), int(time.time()) - 1200
        self.users_topic = f"{self.group}-input"
        self.kafka, self.env = secured.login("plain")
        self.env |= {"TMPDIR": str(folder)}
        self.where = [*self.kafka, "--group", self.group]
        self.shown, self.inputs, self.services, self.ran = [], set(), [], set()
        self.peer = stack.enter_context(raw_http.answering(self._answer))
        self.with_login = self.peer.url.replace("//", f"//{LOGIN}@")
        self.records = good_records(self.start) + bad_records(self.start)
        self.file = self.write("events.jsonl", b"\n".join(self.records))

    def _answer(self, request):
        """Prometheus, a webhook and its observer. Other paths are refused, quoting the key."""
        method, path, _ = request.split(" ", 2)
        keys = re.findall(r"(?im)^(?:authorization: \w+|x-api-key:) (\S+)", request)
        status, body = 401, json.dumps({"error": f"{keys} may not {method} {path}"}).encode()
        if path.startswith("/api/"):
            form = request.partition("\r\n\r\n")[2].encode() if method == "POST" else None
            kind = {"Content-Type": "application/x-www-form-urlencoded"}
            status, _, body = ask(self.metrics.url + path, form, kind)
        elif path.startswith("/count"):
            status, body = 200, b'{"chat": 4, "code": 0, "search": 0}'
        yield b"HTTP/1.1 %d X\r\nConnection: close\r\n\r\n%s" % (status, body)

    def write(self, name, content):
        self.inputs.add(path := self.folder / name)
        path.write_bytes(content)
        return name

    def call(self, *words, status=0, env=None):
        done = steadyfleet(*words, status=status, env=self.env | (env or {}), cwd=self.folder)
        self.ran.add(words[0])
        self.shown += [(f"the output of {words}", text) for text in (done.stdout, done.stderr)]
        return done.stdout + done.stderr

    def serve(self, *words, flag=None, env=None):
        """Start a command that goes on. `flag` names the address of its pages."""
        address = f"{HOST}:{free_port()}"
        log = self.folder / f"{words[0]}-{len(self.services)}.log"
        words = [*words, *([flag, address] if flag else [])]
        service = Service(words, f"http://{address}", log, **self.env | (env or {}))
        self.ran.add(words[0])
        self.services.append(self.stack.enter_context(service))
        return service

    def read_pages(self, service):
        for path in PAGES:
            reply = ask(f"{service.url}{path}?key={KEY}", None, {"Authorization": KEY})
            assert reply.status
            self.shown.append((f"the page {path} of {service.log.name}", reply.body))

    def post_events(self, url):
        token = {"Authorization": f"Bearer {SECRETS['collect-token']}"}
        span = {"gen_ai.request.model": "chat", "gen_ai.operation.name": "chat"}
        span |= {"gen_ai.input.messages": PROMPT, "url.full": f"http://{LOGIN}@chat.test"}
        for path, body, headers, status in (
            ("events", b"[%s]" % b",".join(r for r in self.records if r[-1:] == b"}"), token, 200),
            ("events", b"\n".join(self.records), token, 400),
            ("events", self.records[0], {"Authorization": f"Bearer {KEY}"}, 401),
            ("events", PROMPT.encode(), token, 400),
            ("traces", gateways.export([gateways.span(self.start, PROMPT, span)]), token, 200),
            ("logs", f'{{"resourceLogs": "{PROMPT}'.encode(), token, 400),
        ):
            reply = ask(f"{url}/v1/{path}?key={KEY}", body, headers)
            assert reply.status == status, reply.body
            self.shown.append((f"an answer from /v1/{path}", reply.body))

    def send(self):
        self.call("send", self.file, *self.kafka, "--topic", self.users_topic)
        avro = b"\0\0\0\0\x01" + PROMPT.encode()
        headers = [("authorization", KEY.encode())]
        values = [avro, *bad_records(self.start)]
        produce(self.secured.address, self.users_topic, values, key=KEY.encode(), headers=headers)

    def _topic(self, name):
        """A topic as a source, with the flags that log in."""
        return [f"kafka://{self.kafka[1]}/{name}", *self.kafka[2:]]

    def init(self):
        header = ("--prometheus-header", SECRETS["prometheus-header"])
        for number, source in enumerate(
            (
                [self.write("litellm.yaml", LITELLM.encode())],
                [self.file, "--vllm", self.with_login, *header],
                self._topic(self.users_topic),
                [self.with_login, *header],
            )
        ):
            self.call("init", *source, "--servers", 4, "--out", f"init-{number}.toml")

    def replay(self):
        said = self.call("replay", self.file, *FLEET, "--moves=moves.jsonl", "--report=file.html")
        assert "bad_json" in said
        query = ("--query", TOKENS, *self.metrics.between(100, 130), *FLEET)
        header = ("--prometheus-header", SECRETS["prometheus-header"])
        self.call("replay", self.with_login, *query, *header, "--report=server.html")
        env = variables("prometheus-auth")
        self.call("replay", f"{self.peer.url}/refused", *query, *header, status=1, env=env)
        registry = (*self._topic(self.users_topic), *FLEET, "--schema-registry", self.peer.url)
        for name in ("schema-registry-auth", "schema-registry-token"):
            self.call("replay", *registry, status=1, env=variables(name))
        self.call("replay", *self._topic(self.users_topic), *FLEET, "--report=topic.html")

    def tune(self):
        self.call("tune", self.file, *FLEET, "--out", "tuned.toml")

    def run(self):
        flags = (*self.where, "--topic", self.users_topic, *FLEET, "--partitions", 1)
        worker = self.serve("run", *flags, flag="--http").ready()

        def has_read_all():
            summary = worker.summary()
            return summary.get("requests", 0) >= len(gateways.REQUESTS) and summary["rejected"] > 9

        worker.wait_for(has_read_all, "the records to be counted and rejected")
        self.read_pages(worker)
        self.call("replay", *self._topic(f"{self.group}.journal"), "--moves=audit.jsonl")

    def status(self):
        assert "bad_json" in self.call("status", *self.where)
        flags, env = self.secured.login("mutual-tls")
        env |= {"STEADYFLEET_SASL_PASSWORD": ""}
        self.call("status", *flags, "--group", self.group, "--json", env=env)
        wrong = {"STEADYFLEET_SASL_PASSWORD": f"{MARK}-wrong"}
        self.call("status", *self.where, status=1, env=wrong)

    def explain(self):
        assert "chat has" in self.call("explain", "chat", *self.where)

    def ctl(self):
        self.call("ctl", *self.where, "pin", "code", 1)

    def apply(self):
        for url, env in ((self.with_login, {}), (self.peer.url, variables("webhook-token"))):
            hooks = ("--webhook", f"{url}/scale?key={KEY}", "--observe", f"{url}/count?key={KEY}")
            flags = (*self.where, *hooks, "--confirm-time", "1s")
            applier = self.serve("apply", *flags, flag="--metrics", env=env)
            applier.wait_for(lambda a=applier: "answered 401" in a.output(), "a call to be refused")
            self.read_pages(applier)
            applier.stop()

    def collect(self):
        flags = (*self.where, "--topic", f"{self.group}-collected")
        env = variables("collect-token")
        collector = self.serve("collect", *flags, flag="--listen", env=env).ready()
        self.post_events(collector.url)
        self.read_pages(collector)
        collector.stop()

    def follow(self):
        query = ("--query", TOKENS, *self.metrics.between(100, 110), "--once")
        flags = (*self.kafka, "--topic", f"{self.group}-sums", *query)
        self.call("follow", self.peer.url, *flags, env=variables("prometheus-token"))

    def up(self):
        listen = f"{HOST}:{free_port()}"
        flags = [*self.kafka, "--group", f"{self.group}-up", "--listen", listen, *FLEET]
        flags += ["--webhook", f"{self.with_login}/scale", "--observe", f"{self.with_login}/count"]
        env = variables("collect-token")
        together = self.serve("up", *flags, "--partitions", 1, flag="--http", env=env).ready()
        self.post_events(f"http://{listen}")
        together.wait_for(lambda: together.summary().get("requests"), "requests to be counted")
        self.read_pages(together)
        together.stop()

    def demo(self):
        flags = (*self.kafka, "--topic", f"{self.group}-demo", "--seconds", 1)
        self.call("demo", "--traffic-only", *flags, "--settings-file", "demo.toml")

    def adversary(self):
        game = "moves --nodes 4 --servers 2 --rounds 1 --alpha 1 --beta 2 --out worst.jsonl"
        self.call("adversary", *game.split())

    def broker(self):
        flags = ("--port", free_port(), "--data", self.folder / "kafka")
        broker = self.serve("broker", *flags, env=variables(*SECRETS))
        broker.wait_for(lambda: "Kafka is ready" in broker.output(), "Kafka")
        broker.stop()

    def left_behind(self):
        """Each place where something was shown or stored, and what is there."""
        yield from self.shown
        for path in self.folder.rglob("*"):
            if path.is_file() and path not in self.inputs:
                yield f"the file {path.relative_to(self.folder)}", path.read_bytes()
        for topic in topics(self.secured.address):
            if topic.startswith(self.group) and topic != self.users_topic:
                for record in read_committed(self.secured.address, topic):
                    parts = (record.key, record.value, repr(record.headers).encode())
                    yield f"the topic {topic}", b" ".join(filter(None, parts))


ORDER = (
    *("send", "init", "replay", "tune", "run", "status", "explain", "ctl", "apply"),
    *("collect", "follow", "up", "demo", "adversary", "broker"),
)


def test_no_command_and_no_secret_option_is_left_out():
    assert set(ORDER) == set(COMMANDS), "Give the new command a turn in `Journey`."
    for name in COMMANDS:
        importlib.import_module(f"steadyfleet_pipeline.cli.{name}")
    options = [option for group in Group.__subclasses__() for option in group.options]
    assert {each.name for each in options if each.secret or each.private} == set(SECRETS)


@pytest.mark.slow
def test_no_prompt_or_secret_is_in_any_topic_log_page_or_file(secured, metrics, tmp_path):
    with contextlib.ExitStack() as stack:
        journey = Journey(secured, metrics, tmp_path, stack)
        for command in ORDER:
            getattr(journey, command)()
        for service in journey.services:
            service.stop()
    assert journey.ran == set(COMMANDS)

    # The secrets were really used, and the search really finds them.
    sent = "".join(journey.peer.requests)
    tokens = (SECRETS[f"{name}-token"] for name in ("prometheus", "schema-registry", "webhook"))
    assert all(secret in sent for secret in (*BASIC, *tokens, f"{MARK}-header"))
    assert MARKED.search(read_committed(secured.address, journey.users_topic)[0].value)

    places, leaks = set(), {}
    for place, content in journey.left_behind():
        places.add(place)
        text = content.encode() if isinstance(content, str) else content
        if found := MARKED.search(text):
            leaks[place] = text[max(found.start() - 150, 0) : found.end() + 50]
    assert not leaks
    searched = (".rejected", ".journal", ".state", ".heads", "-collected", "-up.requests", "-sums")
    assert {f"the topic {journey.group}{name}" for name in searched} <= places
    assert {"the file file.html", "the file init-0.toml", "the file run-0.log"} <= places
