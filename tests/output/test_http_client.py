"""The HTTP client's deadline and limit, and the name that it gives each way of failing."""

import gzip
import ssl

import pytest

from steadyfleet_pipeline import http_client
from steadyfleet_pipeline.http_client import Request
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.raw_http import OK, answering, dripping

BOMB = gzip.compress(bytes(1 << 20))


@pytest.mark.parametrize(
    ("parts", "kind"),
    [
        (lambda: dripping(b"HTTP/1.1 200 OK\r\nX-Slow: "), http_client.TooLate),
        (lambda: dripping(OK + b"\r\n"), http_client.TooLate),
        (lambda: [OK + b"Content-Length: 9\r\n\r\nhalf"], http_client.CutOff),
        (lambda: [OK + b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"], http_client.CutOff),
        (list, http_client.CutOff),
        (lambda: [OK + b"\r\n" + bytes(10_001)], http_client.TooLarge),
        (lambda: [OK + b"Content-Encoding: gzip\r\n\r\n" + BOMB], http_client.TooLarge),
        (lambda: [b"SSH-2.0 Secret\r\n\r\n"], http_client.CannotConnect),
    ],
)
def test_an_answer_that_is_not_whole_is_named(parts, kind):
    seconds = 0.3 if kind is http_client.TooLate else 30
    with answering(lambda _: parts()) as server, pytest.raises(kind) as caught:
        Request(f"{server.url}/Secret", seconds, 10_000, {"X-Key": "Secret"}).send_blocking()
    assert "Secret" not in str(caught.value)


@pytest.mark.parametrize("url", ["http://{}/Secret", "http://me:Secret@{}", "http://[Secret"])
async def test_an_address_where_nothing_listens_is_not_quoted(url):
    with pytest.raises(http_client.CannotConnect) as caught:
        await Request(url.format(f"{HOST}:{free_port()}"), 30, 100).send()
    assert "Secret" not in str(caught.value)


def test_a_server_that_does_not_speak_tls():
    with answering(lambda _: [OK]) as server, pytest.raises(http_client.TlsFailed):
        url = server.url.replace("http", "https")
        Request(url, 30, 100, tls=ssl.create_default_context()).send_blocking()


async def test_it_can_block_inside_an_event_loop_and_returns_any_status():
    with answering(lambda _: [b"HTTP/1.1 429 No\r\nRetry-After: 7\r\n\r\nlater"]) as server:
        answer = Request(server.url, 30, 5).send_blocking()
    assert (answer.status, answer.headers["retry-after"], answer.body) == (429, "7", b"later")


def test_a_redirect_is_followed_only_with_nothing_to_give_away():
    with answering(lambda _: [OK + b"\r\n"]) as other:
        moved = f"HTTP/1.1 302 Found\r\nLocation: {other.url}\r\n\r\n".encode()
        with answering(lambda _: [moved]) as server:
            assert Request(server.url, 30, 9, {"X-Key": "k"}).send_blocking().status == 302
            assert Request(server.url, 30, 9, body=b"").send_blocking().status == 302
            assert other.requests == []
            assert Request(server.url, 30, 9).send_blocking().status == 200


def test_the_proxy_variables_are_obeyed_where_asked_for(monkeypatch):
    with (
        answering(lambda _: [OK + b"\r\nproxy"]) as proxy,
        answering(lambda _: [OK + b"\r\ndirect"]) as server,
    ):
        monkeypatch.setenv("http_proxy", proxy.url.removeprefix("http://"))
        monkeypatch.setenv("no_proxy", "")
        assert Request(server.url, 30, 9).send_blocking().body == b"direct"
        assert Request(server.url, 30, 9, use_proxy=True).send_blocking().body == b"proxy"
        monkeypatch.setenv("no_proxy", HOST)
        assert Request(server.url, 30, 9, use_proxy=True).send_blocking().body == b"direct"
