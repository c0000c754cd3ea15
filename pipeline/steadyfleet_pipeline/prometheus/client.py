"""Queries against Prometheus' HTTP API, in pages that stay under the server's limits."""

import math
import re
import ssl
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlencode

import msgspec

from steadyfleet_pipeline import http_client
from steadyfleet_pipeline.credentials import Credentials
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.prometheus_options import PrometheusOptions
from steadyfleet_pipeline.settings.redaction import HIDDEN, login_of, without_login

PAGE_STEPS = 1440
"""Prometheus allows 11,000 points for each series, and also limits the samples that it loads."""
MAX_ANSWER_BYTES = 64 << 20
DEADLINE_S = 30.0
"""For the whole answer to a query of one step. Each further step adds a second."""
MAX_DEADLINE_S = 130.0
SERVER_SHARE = 0.9
"""The server is told to give up after this share of the deadline. We then ask for less."""
MAX_ERROR_LENGTH = 300

_ADDRESS = re.compile(r"(?i)https?://(\[[0-9a-f:.]+\]|[\w.-]+)(:[0-9]{1,5})?(/[!\"$->@-~]*)?", re.A)
_CUT = "Check the server's load, and any proxy before it."
_OVER_A_LIMIT = re.compile(r"exceed|too many (samples|points)|timed out|deadline")


class Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str]] = []

    @property
    def numbers(self) -> dict[int, float]:
        """The values, by their time in epoch milliseconds."""
        return {round(seconds * 1000): float(text) for seconds, text in self.values}


class _Matrix(msgspec.Struct):
    result: list[Series] | None = None


class _Answer(msgspec.Struct, rename="camel"):
    status: str
    data: _Matrix | None = None
    error: str = ""
    warnings: list[str] | None = None
    is_partial: bool = False
    """VictoriaMetrics says so here. Thanos and remote reads say it in a warning."""


class Unavailable(Failure):
    """The server gave no complete answer. Asking again later may help."""


class Refused(Failure):
    """The server refused the query, the credentials or the connection."""


class _OverLimit(Refused):
    """The server may answer for a shorter range."""


@dataclass(frozen=True, slots=True)
class Prometheus:
    url: str
    """It holds no login, so it can be shown and stored."""
    credentials: Credentials
    headers: dict[str, str] = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def from_config(cls, config: Config, url: str) -> Self:
        options, login, url = config.read(PrometheusOptions), login_of(url), without_login(url)
        if not _ADDRESS.fullmatch(url):  # The address is not shown, since it may hold a key.
            raise UsageError(
                "expected a server's address such as http://prometheus:9090. Give the query as"
                " --query, and a key as --prometheus-header NAME=VALUE."
            )
        credentials = Credentials.from_config(config, "prometheus", "Prometheus", unquote(login))
        headers = {name: value for lines in options.prometheus_header for name, value in lines}
        if "authorization" in map(str.lower, headers) and credentials.header(UsageError):
            raise UsageError(
                "--prometheus-header gives Authorization, and so does the address or one of"
                f" {credentials.choices}. Keep one."
            )
        tls = _tls(options) if url.lower().startswith("https:") else None
        base = re.sub(r"(/api/v1(/\w+)?|/graph|/query)?/*$", "", url, count=1)
        return cls(base, credentials, headers, tls)

    def series(self, query: str, times: range) -> list[Series]:
        """The query's values at these epoch milliseconds, with each series whole."""
        return _joined(self.pages(query, times))

    def pages(
        self, query: str, times: range, progress: Progress | None = None
    ) -> Iterator[list[Series]]:
        """The query's values at these epoch milliseconds, for one part of them after another."""
        done, size = 0, PAGE_STEPS
        while page := times[done : done + size]:
            try:
                bounds = {"start": page[0], "end": page[-1], "step": page.step}
                series = self._ask("query_range", query, len(page) - 1, **bounds)
            except _OverLimit:
                if len(page) == 1:
                    raise
                size = len(page) // 2
                continue
            done += len(page)
            if progress:
                progress(done, len(times))
            yield series

    def samples(self, selector: str, start: int, end: int) -> list[Series]:
        """The samples as they were scraped, up to `end`. Some at `start` or before may be there."""
        try:
            seconds = math.ceil((end - start) / 1000)
            return self._ask("query", f"{selector}[{seconds}s]", seconds // 60, time=end)
        except _OverLimit:
            if end - start <= 1000:
                raise
        middle = (start + end) // 2
        return _joined([self.samples(selector, start, middle), self.samples(selector, middle, end)])

    def _ask(self, api: str, query: str, steps: int, **times: int) -> list[Series]:
        status, body = self._get(api, query, steps, times)
        if status in (401, 403):
            advice = f"Check --prometheus-header, {self.credentials.choices}."
            raise Refused(self._say(f"answers {status}. {advice}"))
        try:
            answer = msgspec.json.decode(body, type=_Answer)
        except (ValueError, RecursionError) as error:
            # An answer that states no length ends with its connection, so only its JSON tells.
            if status == 200 and "truncated" in str(error):
                raise Unavailable(self._say(f"sent an answer that was cut off. {_CUT}")) from None
            answer = _Answer("unreadable", error=body[: 1 << 16].decode(errors="replace"))
        if answer.status == "success" and answer.data:
            # Prometheus' remarks on the query itself begin with "PromQL".
            partial = [text for text in answer.warnings or () if not text.startswith("PromQL ")]
            if partial or answer.is_partial:
                reason = f" ({self._quoted(partial[0])})" if partial else ""
                raise Unavailable(self._say(f"has only a part of the data{reason}. Try later."))
            return answer.data.result or []
        raise self._refusal(status, answer)

    def _refusal(self, status: int, answer: _Answer) -> Failure:
        reason = self._quoted(answer.error)
        if status != 429 and _OVER_A_LIMIT.search(reason):
            return _OverLimit(self._say(f"refuses even one step: {reason}. Narrow the query."))
        if status == 429 or status >= 500:
            return Unavailable(self._say(f"answers {status}. Try later."))
        if answer.status == "error":
            return Refused(self._say(f"refuses the query: {reason}."))
        advice = "Give the address that comes before /api/v1, and check http or https."
        return Refused(self._say(f"answers {status}, but with no query result. {advice}"))

    def _get(self, api: str, query: str, steps: int, times: dict[str, int]) -> tuple[int, bytes]:
        seconds = min(DEADLINE_S + steps, MAX_DEADLINE_S)
        bounds = {name: milliseconds / 1000 for name, milliseconds in times.items()}
        timeout = f"{round(SERVER_SHARE * seconds * 1000)}ms"
        parameters = urlencode({"query": query, **bounds, "timeout": timeout}, errors="replace")
        url, headers = f"{self.url}/api/v1/{api}?{parameters}", self._all_headers()
        request = http_client.Request(
            url, seconds, MAX_ANSWER_BYTES, headers, tls=self.tls, use_proxy=True
        )
        try:
            response = request.send_blocking()
        except http_client.TooLarge as error:
            raise _OverLimit(self._say(f"{error}. Sum the series by node.")) from None
        except http_client.TlsFailed as error:
            advice = "Check --prometheus-ca and --prometheus-cert."
            raise Refused(self._say(f"{error}. {advice}")) from None
        except http_client.CannotConnect as error:
            raise Unavailable(self._say(f"{error}. Check the address.")) from None
        except http_client.NoAnswer as error:
            raise Unavailable(self._say(f"{error}. {_CUT}")) from None
        return response.status, response.body

    def _all_headers(self) -> dict[str, str]:
        authorization = self.credentials.header(Refused)
        return self.headers | ({"Authorization": authorization} if authorization else {})

    def _quoted(self, text: str) -> str:
        """The start of a server's message, without our credentials, which a proxy may repeat."""
        password = (self.credentials.user_and_password or "").partition(":")[2]
        words = " ".join([*self._all_headers().values(), password]).split()
        for word in sorted(words, key=len, reverse=True):
            text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", HIDDEN, text)
        return text[:MAX_ERROR_LENGTH].strip().removesuffix(".")

    def _say(self, problem: str) -> str:
        return plain(f"Prometheus at {self.url} {problem}")


def _joined(pages: Iterable[list[Series]]) -> list[Series]:
    whole: dict[frozenset[tuple[str, str]], Series] = {}
    for page in pages:
        for part in page:
            key = frozenset(part.metric.items())
            whole.setdefault(key, Series(part.metric)).values += part.values
    return list(whole.values())


def _tls(options: PrometheusOptions) -> ssl.SSLContext:
    flags = "--prometheus-ca"
    try:
        context = ssl.create_default_context(cafile=options.prometheus_ca)
        flags = "--prometheus-cert and --prometheus-key"
        if options.prometheus_cert or options.prometheus_key:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(options.prometheus_cert or "", options.prometheus_key, "")
    except ssl.SSLError:
        raise UsageError(f"{flags}: expected PEM, with a key that is not encrypted.") from None
    except OSError as error:
        raise UsageError(f"{flags}: {error.strerror}. Check the path.") from None
    return context
