"""Which cluster `apply` talks to, and how it reads that cluster's errors, on loopback servers."""

import contextlib
import json
import os
import ssl
import subprocess
import sys

import pytest
from aiohttp import web

from steadyfleet_pipeline.apply.targets import api
from steadyfleet_pipeline.apply.targets.api import KubernetesApi
from steadyfleet_pipeline.apply.targets.base import CallDeferred, CallFailed, SetupProblem
from steadyfleet_pipeline.apply.targets.kubeconfig import read_access
from steadyfleet_pipeline.kafka.embedded import HOST
from support.programs import isolated, program


class FakeApiServer:
    """Records each call's token, and gives its queued answers before it answers with an object."""

    def __init__(self):
        self.tokens, self.answers = [], []

    async def handle(self, request):
        self.tokens.append(request.headers.get("Authorization", "").removeprefix("Bearer "))
        return self.answers.pop(0) if self.answers else web.json_response({"metadata": {}})


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as entered:
        yield entered


async def serve(stack, tls=None):
    server = FakeApiServer()
    runner = web.ServerRunner(web.Server(server.handle))
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, HOST, 0, ssl_context=tls).start()
    server.url = f"{'https' if tls else 'http'}://{HOST}:{runner.addresses[0][1]}"
    return server


def connect(stack, path):
    made = KubernetesApi(str(path), None)
    stack.push_async_callback(made.close)
    return made


def write(path, current=None, **contexts):
    """Each context is (cluster, user, namespace), and names all three of its entries."""
    document = {"apiVersion": "v1", "kind": "Config", "clusters": [], "users": [], "contexts": []}
    for name, (cluster, user, namespace) in contexts.items():
        context = {"cluster": name, "user": name, "namespace": namespace}
        for kind, entry in (("cluster", cluster), ("user", user), ("context", context)):
            document[f"{kind}s"].append({"name": name, kind: entry})
    path.write_text(
        json.dumps(document | ({} if current is None else {"current-context": current}))
    )
    return path


def at(url, token, namespace=""):
    return {"server": url}, {"token": token}, namespace


async def test_a_401_reloads_credentials_and_never_changes_the_cluster(stack, tmp_path):
    ours, theirs = await serve(stack), await serve(stack)
    path = write(tmp_path / "config", "a", a=at(ours.url, "old"), b=at(theirs.url, "b"))
    cluster = connect(stack, path)
    await cluster.call("GET", "/")

    write(path, "b", a=at(ours.url, "new"), b=at(theirs.url, "b"))
    ours.answers = [web.Response(status=401, text="Unauthorized")]
    await cluster.call("GET", "/")
    assert ours.tokens == ["old", "old", "new"]

    # Tools such as k3s write every cluster's kubeconfig with the same names.
    write(path, "a", a=at(theirs.url, "b"))
    ours.answers = [web.Response(status=401)]
    with pytest.raises(SetupProblem, match=f"now names the server {theirs.url}"):
        await cluster.call("GET", "/")
    write(path, "b", b=at(theirs.url, "b"))
    with pytest.raises(SetupProblem, match="it has no context 'a'"):
        await cluster.call("GET", "/")
    write(path, "a", a=at(ours.url, "newer"))
    await cluster.call("GET", "/")
    assert (ours.tokens[3:], theirs.tokens) == (["new", "newer"], [])


@pytest.mark.parametrize(
    "files",
    ["a:b", "b:a", "blank:b:a", "pointer:a:b", "empty:absent::b:a", "partial:a", "a:partial"],
)
def test_a_list_of_files_is_merged_as_kubectl_merges_it(files, tmp_path):
    def url(port):
        return f"https://{HOST}:{port}"  # Never contacted.

    write(tmp_path / "a", "x", x=at(url(1), "a-x", "one"), y=at(url(2), "a-y"))
    write(tmp_path / "b", "y", x=at(url(3), "b-x"), y=at(url(4), "b-y", "two"))
    write(tmp_path / "blank", "", z=at(url(5), "z"))
    write(tmp_path / "partial", None, x=at(url(6), "partial"))
    (tmp_path / "pointer").write_text("apiVersion: v1\nkind: Config\ncurrent-context: 'y'\n")
    (tmp_path / "empty").touch()
    paths = os.pathsep.join(name and str(tmp_path / name) for name in files.split(":"))
    words = [program("kubectl"), "config", "view", "--minify", "--raw", "-o", "json"]
    theirs = json.loads(subprocess.check_output(words, env=isolated(KUBECONFIG=paths)))

    ours = read_access(paths, None).config
    assert ours.context_name == theirs["current-context"]
    assert ours.namespace == theirs["contexts"][0]["context"].get("namespace", "default")
    assert ours.cluster.server == theirs["clusters"][0]["cluster"]["server"]
    assert ours.user.token == theirs["users"][0]["user"]["token"]


async def test_paths_are_relative_to_the_file_that_names_them(stack, tmp_path):
    server, folder = await serve(stack), tmp_path / "second"
    folder.mkdir()
    (folder / "token").write_text("from-file\n")
    version = "client.authentication.k8s.io/v1"
    credential = {"apiVersion": version, "kind": "ExecCredential", "status": {"token": "from-exec"}}
    is_told = f"echo $KUBERNETES_EXEC_INFO | grep -q '{version}\"'"
    (folder / "login").write_text(f"#!/bin/sh\n{is_told} && echo '{json.dumps(credential)}'\n")
    (folder / "login").chmod(0o755)
    plugin = {"apiVersion": version, "command": "./login", "env": None}
    for user in ({"tokenFile": "token"}, {"exec": plugin}):
        second = write(folder / "config", None, a=({"server": server.url}, user, ""))
        await connect(stack, f"{write(tmp_path / 'first', 'a')}:{second}").call("GET", "/")
    assert server.tokens == ["from-file", "from-exec"]


@pytest.mark.parametrize(
    "user",
    [
        {"token": "hush\nhush"},
        {"exec": {"apiVersion": "v1", "command": "echo", "args": ['{"status": {"key": "hush"}}']}},
        {"exec": {"apiVersion": "v1", "command": "false"}},
    ],
)
async def test_credentials_that_cannot_be_used_are_explained_and_not_shown(stack, tmp_path, user):
    path = write(tmp_path / "config", "a", a=({"server": (await serve(stack)).url}, user, ""))
    with pytest.raises(SetupProblem, match="cannot log in with the context 'a'") as problem:
        await connect(stack, path).call("GET", "/")
    assert "hush" not in str(problem.value)


def too_many(seconds):
    text = "Too many requests, please try again later.\n"
    return web.Response(status=429, text=text, headers={"Retry-After": seconds})


async def test_a_plain_text_429_is_reported_as_such_and_retry_after_is_obeyed(
    stack, tmp_path, monkeypatch
):
    waits = []

    async def sleep(seconds):
        waits.append(seconds)

    server = await serve(stack)
    cluster = connect(stack, write(tmp_path / "config", "a", a=at(server.url, "t")))
    server.answers = [too_many("1"), too_many("2")]
    with monkeypatch.context() as patch:
        patch.setattr(api.asyncio, "sleep", sleep)
        assert await cluster.call("GET", "/") == {"metadata": {}}
    assert (list(filter(None, waits)), len(server.tokens)) == ([1, 2], 3)

    server.answers = [web.Response(status=502, text="Bad gateway"), web.Response(text="<html>")]
    with pytest.raises(CallFailed, match=r"answered 502: Bad gateway\.$"):
        await cluster.call("GET", "/")
    with pytest.raises(CallFailed, match="answered 200, but not as Kubernetes does"):
        await cluster.call("GET", "/")

    server.answers = [too_many("120")]
    with pytest.raises(CallFailed, match=r"limiting our calls \(429\): Too many .* wait 120 s"):
        await cluster.call("GET", "/")
    with pytest.raises(CallDeferred):
        await cluster.call("GET", "/another")
    assert len(server.tokens) == 6


def old_eks_certificates(folder):
    """Two CAs and a server certificate, none of which has a key identifier."""
    (folder / "empty.cnf").touch()
    bare = "-addext subjectKeyIdentifier=none -addext authorityKeyIdentifier=none"
    authority = "-addext basicConstraints=critical,CA:TRUE"
    signed = f"-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:{HOST}"
    for name, more in (("ca", authority), ("stranger", authority), ("server", signed)):
        words = (
            "openssl req -x509 -config empty.cnf -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
            f" -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem {bare} {more}"
        )
        subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)


async def test_an_old_ca_is_accepted_under_strict_defaults_and_is_still_verified(
    stack, tmp_path, monkeypatch
):
    default_context = ssl.create_default_context

    def strict_context(*arguments, **options):
        context = default_context(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    if sys.version_info < (3, 13):
        monkeypatch.setattr(ssl, "create_default_context", strict_context)
    old_eks_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    server = await serve(stack, tls)

    async def call(**settings):
        cluster = {"server": server.url, "certificate-authority": "ca.pem"} | settings
        path = write(tmp_path / "config", "a", a=(cluster, {"token": "t"}, ""))
        return await connect(stack, path).call("GET", "/")

    assert await call() == {"metadata": {}}
    for wrong in ({"certificate-authority": "stranger.pem"}, {"tls-server-name": "other.invalid"}):
        with pytest.raises(CallFailed, match="CERTIFICATE_VERIFY_FAILED"):
            await call(**wrong)
