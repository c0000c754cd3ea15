"""Calls to the Kubernetes API, as plain JSON, with errors that say what to do."""

import asyncio
import contextlib
import json
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from typing import Any

import httpx2
from lightkube import ConfigError
from lightkube.config.client_adapter import ConnectionParams

from steadyfleet_pipeline.apply.targets.base import (
    CallFailed,
    SetupProblem,
    WorkloadChanged,
    quoted,
)
from steadyfleet_pipeline.apply.targets.kubeconfig import (
    ClusterAccess,
    find_kubeconfig,
    read_access,
)
from steadyfleet_pipeline.apply.targets.retry_after import RetryAfterGate, requested_wait
from steadyfleet_pipeline.settings.redaction import without_login

TIMEOUT_S = 15
SERVER_TIMEOUT_S = 10
"""The server gives up before we do, so a write does not land after we have."""
LOGIN_TIMEOUT_S = 45
"""The further time that a call has for the kubeconfig's exec plugin."""
WATCH_S = 30
"""The server ends each watch after this long. One that goes on has lost its connection."""
PAGE = 500
MAX_ATTEMPTS = 4
SHORT_WAIT_S = 2.0
"""A Retry-After up to this is waited for within the call. A busy API server often asks for 1 s."""

Object = Mapping[str, Any]
Query = Mapping[str, str]


class Forbidden(CallFailed):
    """RBAC or an admission rule refused the call."""


class NotFound(CallFailed):
    pass


class KubernetesApi:
    """One cluster, chosen by the first `open` and never changed afterwards."""

    def __init__(self, kubeconfig: str | None, context: str | None) -> None:
        self._paths, self._context = find_kubeconfig(kubeconfig, context), context
        self._access: ClusterAccess | None = None
        self._client: Any = None
        self._rejected_client: Any = None
        self._gate = RetryAfterGate()
        self.server = ""
        """The server's URL, for messages. Known once `open` has returned."""

    async def open(self) -> ClusterAccess:
        """Choose the cluster once, and load credentials if there are none or they were rejected."""
        if self._access and self._client is not self._rejected_client:
            return self._access
        try:
            access = read_access(self._paths, self._context)
            settings = ConnectionParams(proxy=access.proxy).httpx_params(access.config)
            # Python 3.13 demands certificate extensions that the CAs of older EKS clusters lack,
            # and that kubectl does not demand. The chain, dates and host name are still verified.
            settings["verify"].verify_flags &= ~ssl.VERIFY_X509_STRICT
            fresh = httpx2.AsyncClient(**settings, limits=httpx2.Limits(max_connections=None))
        except SetupProblem:
            raise
        except Exception as error:  # YAML, the files and TLS each have errors of their own.
            reason = quoted(str(getattr(error, "problem", None) or error))
            raise SetupProblem(
                f"cannot use {self._paths or 'the service account of this pod'}:"
                f" {reason or type(error).__name__}. Check --kubeconfig and --kube-context."
            ) from None
        server = without_login(access.config.cluster.server)
        if self._access and server != self.server:
            # Its credentials are then another cluster's, and must not be sent to ours.
            raise SetupProblem(
                f"{access.name} now names the server {server}, but apply started on {self.server}."
                " Restore the context, or restart apply."
            )
        self._access, self._context = self._access or access, access.config.context_name
        old, self._client, self.server = self._client, fresh, server
        if old:
            await old.aclose()
        return self._access

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()

    async def pages(self, path: str, query: Query | None = None) -> AsyncIterator[Object]:
        """A collection as of one instant. Only one page of it is in memory at a time."""
        query = {**(query or {}), "limit": str(PAGE)}
        while True:
            yield (page := await self.call("GET", path, query))
            if not page["metadata"].get("continue"):
                return
            query["continue"] = page["metadata"]["continue"]

    async def items(self, path: str, query: Query | None = None) -> list[Object]:
        return [item async for page in self.pages(path, query) for item in page.get("items") or ()]

    async def events(self, path: str, query: Query) -> AsyncGenerator[Object, None]:
        """The events of one watch, until the server ends it."""
        query = {**query, "watch": "1", "allowWatchBookmarks": "1", "timeoutSeconds": str(WATCH_S)}
        async with self._request("GET", path, query, None, WATCH_S + TIMEOUT_S) as response:
            if response.status_code != 200:
                await response.aread()
                self._decode(response, "GET")
            rest = b""
            async for chunk in response.aiter_bytes():
                *lines, rest = (rest + chunk).split(b"\n")
                for line in lines:
                    yield json.loads(line)

    async def call(
        self, method: str, path: str, query: Query | None = None, body: Object | None = None
    ) -> Object:
        """Make one call. It is repeated after a short Retry-After, and once after a 401."""
        query = {**(query or {}), "timeout": f"{SERVER_TIMEOUT_S}s"}
        for attempt in range(1, MAX_ATTEMPTS + 1):
            async with self._request(method, path, query, body, TIMEOUT_S) as response:
                await response.aread()
            if response.status_code == 401 and attempt == 1:
                continue
            wait = requested_wait(response.headers) if response.is_error else 0.0
            if not 0 < wait <= SHORT_WAIT_S or attempt == MAX_ATTEMPTS:
                break
            await asyncio.sleep(wait)
        return self._decode(response, method)

    @contextlib.asynccontextmanager
    async def _request(
        self, method: str, path: str, query: Query, body: Object | None, seconds: float
    ) -> AsyncIterator[httpx2.Response]:
        self._gate.check()
        access, used = await self.open(), self._client
        encoding = "merge-patch+json" if method == "PATCH" else "json"
        try:
            async with (
                asyncio.timeout(seconds + LOGIN_TIMEOUT_S),
                used.stream(
                    method,
                    path,
                    params=query,
                    json=body,
                    headers={
                        "Accept": "application/json",
                        "Content-Type": f"application/{encoding}",
                    },
                    timeout=seconds,
                    extensions={"sni_hostname": access.tls_server_name},
                ) as response,
            ):
                if response.status_code == 401:
                    self._rejected_client = used  # Tokens expire. The next `open` loads them again.
                yield response
        except (ConfigError, KeyError, httpx2.LocalProtocolError) as error:
            # The text of a protocol error would quote the token.
            reason = quoted(str(error)) if isinstance(error, ConfigError) else "it gives no token"
            raise SetupProblem(f"cannot log in with {access.name}: {reason}.") from None
        except (httpx2.HTTPError, OSError, ValueError) as error:
            reason = quoted(str(error)) or f"no answer ({type(error).__name__})"
            wait = 0 if method == "GET" else SERVER_TIMEOUT_S  # A write may still land.
            raise CallFailed(f"cannot reach Kubernetes at {self.server}: {reason}.", wait) from None

    def _decode(self, response: httpx2.Response, method: str) -> Object:
        """The object in a response, or else the error that it stands for."""
        status = response.status_code
        try:
            answer = json.loads(response.content)
        except (ValueError, RecursionError):
            answer = None
        # The API server's rate limiter answers in plain text, and so do proxies in front of it.
        is_object = isinstance(answer, dict) and ("metadata" in answer or "kind" in answer)
        if is_object and status < 300:
            return dict(answer)
        text = quoted(str(answer.get("message", "")) if is_object else response.content).rstrip(".")
        if status == 401:
            raise CallFailed(f"{self.server} does not accept our credentials. Log in again.")
        if status == 429:
            message = f"Kubernetes at {self.server} is limiting our calls (429): {text}."
        elif status == 404:  # For a kind that the cluster lacks, the answer is plain text.
            raise NotFound(f"{self.server} answered 404: {text}.")
        elif not is_object and status < 500:
            message = f"{self.server} answered {status}, but not as Kubernetes does: {text}."
        elif status == 409 and method != "GET":
            raise WorkloadChanged
        elif status == 403:
            raise Forbidden(
                f"{text}. The rights needed are those of the Helm chart, or of rbac.yaml and"
                " rbac-hosts.yaml in deploy/kubernetes."
            )
        else:
            message = f"Kubernetes at {self.server} answered {status}: {text}."
        raise self._gate.failure(message, requested_wait(response.headers))
