"""A whole pipeline on Kafka as an administrator runs it: logins, ACLs and ready-made topics."""

import json

import pytest

from support.command import in_process, steadyfleet
from support.kafka import create_topic, produce, read_committed, topics

OWN = ("journal", "moves", "heads", "state", "rejected")
ROWS = [{"node": "a"}, b"{", {"node": "b"}]

# The first table of ACLs in docs/kafka.md.
WORKER_ACLS = [
    ("topic", "{topic}", "Read"),
    ("topic", "{group}.*", "Read"),
    ("topic", "{group}.*", "Write"),
    ("group", "{group}.*", "Read"),
    ("transactional-id", "{group}.*", "Write"),
]


def grant(secured, run, acls):
    for resource, name, operation in acls:
        secured.allow(resource, name.format(topic=run.topic, group=run.group), [operation])


def administrator_creates(run, **changes):
    for kind in OWN:
        policy = "compact" if kind in ("heads", "state") else "delete"
        shape = {"partitions": 1 if kind == "rejected" else 2, "config": {"cleanup.policy": policy}}
        create_topic(run.broker, name=f"{run.group}.{kind}", **shape | changes.get(kind, {}))


@pytest.mark.parametrize(
    "way",
    [
        "scram-512",
        *(
            pytest.param(way, marks=pytest.mark.slow)
            for way in ("tls", "mutual-tls", "plain", "scram-256-no-tls", "oauth")
        ),
    ],
)
def test_every_command_logs_in_and_no_secret_gets_out(secured, pipeline, way):
    flags, secrets = secured.login(way)
    run = pipeline(secured.address, login=(flags, secrets))
    worker = run.start("--log-format", "json")
    produce(secured.address, run.topic, ROWS)
    worker.counted(2)
    shown = [worker.get(page)[1] for page in ("/status", "/metrics", "/healthz", "/readyz")]
    for words in (
        ("send", "-", "--topic", run.topic),
        ("ctl", "--group", run.group, "resize", 5),
        ("status", "--group", run.group),
        ("replay", f"kafka://{flags[1]}/{run.group}.journal"),
    ):
        done = steadyfleet(words[0], *flags, *words[1:], env=secrets, stdin='{"node":"c"}\n')
        shown += [done.stdout, done.stderr]
    assert worker.counted(3)["servers"] == 5
    assert worker.stop() == 0
    assert [json.loads(line) for line in worker.output().splitlines()]
    for kind in OWN:
        shown += map(repr, read_committed(secured.address, f"{run.group}.{kind}"))
    assert "Secret" not in "".join([*shown, worker.output()])


def test_the_least_acls_are_enough_on_an_administrators_topics(secured, pipeline):
    run = pipeline(secured.address, login=secured.login("least"))
    administrator_creates(run)
    grant(secured, run, WORKER_ACLS)
    produce(secured.address, run.topic, ROWS)
    for count in (2, 4):
        worker = run.start()
        worker.counted(count)
        assert worker.stop() == 0
        produce(secured.address, run.topic, ROWS)
    assert len(read_committed(secured.address, f"{run.group}.rejected")) == 2


@pytest.mark.slow
def test_with_create_it_makes_its_own_topics(secured, pipeline):
    run = pipeline(secured.address, login=secured.login("least"))
    grant(secured, run, WORKER_ACLS)
    worker = run.start()
    assert worker.wait(90) == 1
    assert "cannot create the topic" in worker.output()
    grant(secured, run, [("topic", "{group}.*", "Create")])
    produce(secured.address, run.topic, ROWS)
    run.start().counted(2)
    assert {f"{run.group}.{kind}" for kind in OWN} <= topics(secured.address).keys()


@pytest.mark.slow
@pytest.mark.parametrize("missing", WORKER_ACLS, ids=" ".join)
def test_each_of_those_acls_is_needed_and_its_lack_is_told(secured, pipeline, missing):
    run = pipeline(secured.address, login=secured.login("least"))
    administrator_creates(run)
    grant(secured, run, [acl for acl in WORKER_ACLS if acl != missing])
    grant(secured, run, [("topic", "{topic}", "Describe")])
    produce(secured.address, run.topic, ROWS)
    worker = run.start()
    assert worker.wait(60) == 1
    assert "ACL" in worker.output().splitlines()[-1]
    assert "Traceback" not in worker.output()


@pytest.mark.slow
def test_the_least_acls_of_the_other_commands(secured, pipeline, monkeypatch, tmp_path):
    run = pipeline(secured.address)
    flags, secrets = secured.login("least")
    produce(secured.address, run.topic, ROWS)
    run.start().counted(2)
    monkeypatch.setenv("STEADYFLEET_SASL_PASSWORD", secrets["STEADYFLEET_SASL_PASSWORD"])
    (file := tmp_path / "more.jsonl").write_text('{"node":"c"}\n')
    url, group = f"kafka://{flags[1]}", ("--group", run.group)
    for words, acls in (
        (("status", *group), [("{group}.heads", "Read"), ("{group}.moves", "Read")]),
        (("ctl", *group, "pause"), [("{group}.journal", "Write")]),
        (
            ("replay", f"{url}/{run.group}.journal"),
            [("{group}.journal", "Read"), ("{group}.state", "Read")],
        ),
        (("replay", f"{url}/{run.topic}", "--servers", 2), [("{topic}", "Read")]),
        (("send", file, "--topic", run.topic), [("{topic}", "Write")]),
    ):
        command = (words[0], *flags, *words[1:])
        in_process(*command, status=1)
        grant(secured, run, [("topic", *acl) for acl in acls])
        in_process(*command)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"state": {"config": {"cleanup.policy": "delete"}}}, "cleanup.policy"),
        ({"journal": {"config": {"cleanup.policy": "compact"}}}, "cleanup.policy"),
        ({"moves": {"partitions": 5}}, "partitions"),
    ],
)
def test_an_administrators_mistake_is_refused(broker, pipeline, changes, said):
    run = pipeline(broker)
    administrator_creates(run, **changes)
    worker = run.start()
    assert worker.wait(90) == 1
    assert said in worker.output().splitlines()[-1]


def test_a_wrong_password_ends_a_worker_with_one_line(secured, pipeline):
    flags, _ = secured.login("scram-512")
    run = pipeline(secured.address, login=(flags, {"STEADYFLEET_SASL_PASSWORD": "wrong-Secret"}))
    worker = run.start()
    assert worker.wait(90) == 1
    assert "Check the user and the password" in worker.output().splitlines()[-1]
    assert "Secret" not in worker.output()
