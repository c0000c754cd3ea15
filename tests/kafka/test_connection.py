"""Logging in to Kafka, and the one line that says why that failed."""

import argparse
import asyncio
import shlex
import socket
import sys
import time

import psutil
import pytest
from aiokafka import TopicPartition

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.kafka.clients import opened
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, brokers
from steadyfleet_pipeline.settings.options import add_options
from support import tokens
from support.clusters import BRIEF_SESSION_SECONDS, KEY_PASSWORD, PASSWORDS
from support.kafka import create_topic, produce, read_json, topics, unique

WAYS = ["tls", "mutual-tls", "plain", "scram-256-no-tls", "scram-512", "oauth"]


def connection(flags, variables=None):
    parser = argparse.ArgumentParser()
    add_options(parser, KafkaOptions)
    return Connection.from_config(load(parser.parse_args(map(str, flags)), variables or {}))


@pytest.fixture
def closed():
    """The address of a port that is ours and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_log_in_writes_and_reads(secured, way):
    secure = connection(*secured.login(way))
    topic = create_topic(secure)
    produce(secure, topic, [way])
    assert read_json(secure, topic) == [way]
    assert "Secret" not in repr(secure)


async def test_sessions_are_renewed_so_that_the_broker_closes_no_connection(secured):
    short_tokens = shlex.join(
        [sys.executable, "-S", tokens.__file__, str(BRIEF_SESSION_SECONDS + 1)]
    )
    flags, password = secured.login("scram-256-no-tls")
    brief = ["--broker", secured.at["BRIEF"]]
    logins = [
        connection([*flags, *brief], password),
        connection(
            [*brief, "--sasl-username", "alice"], {"STEADYFLEET_SASL_PASSWORD": PASSWORDS["alice"]}
        ),
        connection([*secured.login("oauth")[0], "--sasl-token-command", short_tokens]),
    ]
    ports = {int(login.broker.rpartition(":")[2]) for login in logins}
    connected, finished = asyncio.Barrier(len(logins)), asyncio.Barrier(len(logins))

    def sockets():
        return {
            c.laddr for c in psutil.Process().net_connections() if c.raddr and c.raddr.port in ports
        }

    async def work(login, topic):
        consumer = login.consumer(topic, group_id=unique(), auto_offset_reset="earliest")
        async with opened(consumer), opened(login.producer(transactional_id=unique())) as producer:

            async def round_trip():
                async with producer.transaction():
                    sent = await producer.send_and_wait(topic, b"1", partition=0)
                assert (await consumer.getone()).offset == sent.offset
                await consumer.commit({TopicPartition(topic, 0): sent.offset})

            await round_trip()
            await connected.wait()
            before, end = sockets(), time.monotonic() + 2 * BRIEF_SESSION_SECONDS
            while time.monotonic() < end:
                await asyncio.gather(round_trip(), asyncio.sleep(0.3))
            after = sockets()
            await finished.wait()
            assert before and before <= after

    await asyncio.gather(*[work(login, create_topic(secured.address)) for login in logins])


@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        ("--broker 192.0.2.1", False),
        ("--broker localhost,kafka.invalid", False),
        ("--broker 192.0.2.1 --tls", True),
        ("--broker 192.0.2.1 --sasl-plaintext", True),
        ("--broker 192.0.2.1 --sasl-mechanism SCRAM-SHA-256", True),
        ("--broker localhost,127.0.0.2,[::1]", True),
    ],
)
def test_a_password_leaves_the_machine_unencrypted_only_on_request(flags, allowed):
    """Reading the settings connects to nothing."""
    given = ["--sasl-username", "a", *flags.split()], {"STEADYFLEET_SASL_PASSWORD": "a-Secret"}
    if allowed:
        assert connection(*given).sasl.username == "a"
    else:
        with pytest.raises(UsageError, match=r"unencrypted\. Add --tls, or --sasl-plaintext"):
            connection(*given)


def test_a_password_may_come_from_a_file(secured, tmp_path):
    (tmp_path / "password").write_text(PASSWORDS["alice"] + "\r\n")
    flags, _ = secured.login("plain")
    topic = create_topic(secured.address)
    assert topic in topics(connection([*flags, "--sasl-password-file", tmp_path / "password"]))


@pytest.mark.parametrize("way", ["plain", "scram-256-no-tls", "scram-512"])
def test_a_wrong_password_is_final_and_is_not_shown(secured, way):
    wrong = connection(secured.login(way)[0], {"STEADYFLEET_SASL_PASSWORD": "wrong-Secret"})
    with pytest.raises(Failure, match="Check the user and the password") as caught:
        topics(wrong)
    assert not isinstance(caught.value, Unreachable)
    assert "Secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("way", "port", "more", "advice"),
    [
        ("tls", "TLS", ["--tls-ca", "stranger.pem"], "not trusted.*--tls-ca"),
        ("tls", "MUTUAL", [], "--tls-cert"),
        ("tls", "SASLTLS", [], "SASL"),
        ("tls", "PLAINTEXT", [], "takes no TLS"),
        ("plain", "TLS", [], "takes no SASL"),
        ("oauth", "SASLTLS", [], "does not offer OAUTHBEARER"),
        ("scram-256-no-tls", "SASLTLS", [], "--tls"),
        ("scram-256-no-tls", "SASL", ["--sasl-mechanism", "SCRAM-SHA-512"], "does not offer"),
    ],
)
def test_the_wrong_kind_of_login_gets_advice(secured, monkeypatch, way, port, more, advice):
    monkeypatch.chdir(secured.folder)
    flags, variables = secured.login(way)
    with pytest.raises(Failure, match=advice):
        topics(connection([*flags, "--broker", secured.at[port], *more], variables))


def test_a_certificate_for_another_name_is_not_trusted(secured):
    flags, _ = secured.login("tls")
    elsewhere = secured.at["TLS"].replace("127.0.0.1", "localhost")
    with pytest.raises(Failure, match="not trusted"):
        topics(connection([*flags, "--broker", elsewhere]))


@pytest.mark.parametrize(
    ("flags", "variables", "advice"),
    [
        ("--sasl-username a", {}, "needs a password"),
        ("--sasl-mechanism plain", {}, "--sasl-username"),
        ("", {"STEADYFLEET_SASL_PASSWORD": "a-Secret"}, "--sasl-username"),
        ("--sasl-username a --sasl-password-file a-Secret", {}, "No such file"),
        ("--sasl-password-file ca.pem", {"STEADYFLEET_SASL_PASSWORD": "a-Secret"}, "Keep one"),
        ("--sasl-mechanism oauthbearer", {}, "needs tokens"),
        ("--sasl-extension a=b", {}, "needs tokens"),
        ("--sasl-token-command a --sasl-extension auth=b", {}, "KEY=VALUE"),
        ("--sasl-token-command a --sasl-mechanism plain", {}, "takes no token"),
        ("--sasl-token-command a --sasl-token-scope b", {}, "needs --sasl-token-url"),
        ("--sasl-token-command a", {"STEADYFLEET_SASL_PASSWORD": "a-Secret"}, "no user or"),
        ("--sasl-token-command a --sasl-token-url https://127.0.0.1", {}, "Keep one"),
        ("--sasl-token-url https://127.0.0.1", {}, "client id"),
        ("--sasl-token-url https://me:Secret@127.0.0.1", {}, "no password"),
        ("--sasl-token-url 127.0.0.1/token", {}, "expected https"),
        ("--tls-ca absent.pem", {}, "--tls-ca: No such file"),
        ("--tls-ca client.key", {}, "no PEM certificate"),
        ("--tls-key client.key", {}, "--tls-cert"),
        ("--tls-cert client.pem --tls-key server.key", {}, "match"),
        ("--tls-cert client.pem --tls-key locked.key", {}, "STEADYFLEET_TLS_KEY_PASSWORD"),
        (
            "--tls-cert client.pem --tls-key locked.key",
            {"STEADYFLEET_TLS_KEY_PASSWORD": KEY_PASSWORD + "x"},
            "STEADYFLEET_TLS_KEY_PASSWORD",
        ),
    ],
)
def test_settings_that_cannot_work_are_wrong_usage(secured, monkeypatch, flags, variables, advice):
    monkeypatch.chdir(secured.folder)
    with pytest.raises(UsageError, match=advice) as caught:
        connection(["--broker", secured.address, *flags.split()], variables)
    assert "Secret" not in str(caught.value)


def test_an_unreachable_broker_is_named(closed):
    with pytest.raises(Unreachable, match=f"{closed}: connection refused"):
        topics(closed)


def test_a_port_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr("steadyfleet_pipeline.kafka.connection.CONNECT_SECONDS", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(Unreachable, match="no answer"),
    ):
        topics(f"127.0.0.1:{silent.getsockname()[1]}")


def test_one_live_address_among_several_is_enough(broker, closed):
    assert create_topic(broker) in topics(f"{closed},{broker}")


def test_a_missing_topic_gets_a_suggestion_and_is_not_created(broker):
    topic = create_topic(broker)
    with pytest.raises(Failure, match=f"no topic '{topic}x'.*Did you mean {topic}"):
        asyncio.run(Connection(broker).partitions(topic + "x"))
    assert topic + "x" not in topics(broker)


def test_addresses_get_the_default_port():
    assert brokers("a, b.example:1,[::1]") == "a:9092,b.example:1,[::1]:9092"


@pytest.mark.parametrize(
    "text", ["", "a:", "a:0", "a:65536", "a:b", "a,", "x://a:1", "a..b", "::1"]
)
def test_anything_else_is_no_address(text):
    with pytest.raises(ValueError, match="HOST:PORT"):
        brokers(text)
