"""The options of `apply`: what to scale, and how fast."""

import re
from dataclasses import dataclass

from steadyfleet_pipeline.settings.options import Group, between, is_http_url, option, shell_words
from steadyfleet_pipeline.settings.run_options import address

LABEL_VALUE = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?")
_KIND = r"[A-Za-z][A-Za-z0-9.-]*"
_NAMESPACE = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_WORKLOAD = re.compile(
    rf"(?:(?P<node>.+)=)?(?:(?P<namespace>{_NAMESPACE})/)?(?P<kind>{_KIND})"
    r"/(?P<name>[a-z0-9](?:[a-z0-9.-]{0,251}[a-z0-9])?)"
)
MAX_SECONDS = 24 * 3600
CONFIRM_S = 15.0
MOVE_TIMEOUT_S = 600.0
SCHEDULE_TIMEOUT_S = 30.0


@dataclass(frozen=True, slots=True)
class ListedWorkload:
    """One `--workload`."""

    node: str | None
    namespace: str | None
    kind: str
    name: str


def workload(text: str) -> ListedWorkload:
    """Read `chat=models/deployment/llama`, with the kind as kubectl takes it."""
    if found := _WORKLOAD.fullmatch(text.strip()):
        return ListedWorkload(found["node"], found["namespace"], found["kind"], found["name"])
    raise ValueError("KIND/NAME, as in deployment/llama or chat=models/lws/llama")


def kind(text: str) -> str:
    if not re.fullmatch(_KIND, text.strip()):
        raise ValueError("a kind as kubectl takes it, such as clonesets.apps.kruise.io")
    return text.strip()


def selector(text: str) -> str:
    """The API server checks the rest."""
    if not text.strip() or not text.isprintable():
        raise ValueError("a label selector, such as nvidia.com/gpu.product=NVIDIA-H200")
    return text.strip()


def namespace(text: str) -> str:
    if not re.fullmatch(_NAMESPACE, text):
        raise ValueError("one namespace's name (repeat the flag for more)")
    return text


def url(text: str) -> str:
    if not is_http_url(text) or not text.isprintable():
        raise ValueError("a URL that starts with http:// or https://")
    return text


def command(text: str) -> tuple[str, ...]:
    words = shell_words(text)
    if not words or "{" in words[0]:
        raise ValueError("a program and its arguments, as in 'scale.sh {node} {servers}'")
    if set(words) & {"|", "||", "&&", ";", "&", ">", ">>", "<", "2>&1"}:
        raise ValueError("one program, since no shell runs it (put a pipeline in a script)")
    for name in re.findall(r"\{(\w+)\}", text):
        if name not in ("fleet", "node", "servers"):
            raise ValueError("only {fleet}, {node} and {servers} in braces")
    return words


def observer(text: str) -> str | tuple[str, ...]:
    if re.match(r"\w+://", text):
        return url(text)
    if "{node}" in text or "{servers}" in text:
        raise ValueError("one call that reports every node, so only {fleet} in braces")
    return command(text)


def node(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("a node's name")
    return text.strip()


def seconds(text: str) -> float:
    from steadyfleet.internal import duration_ms

    try:
        value = duration_ms(text) / 1000
    except ValueError:
        value = 0
    if not 0 < value <= MAX_SECONDS:
        raise ValueError("a time above 0 and up to a day, such as 30s or 10m")
    return value


class KubernetesOptions(Group, title="Kubernetes"):
    kubernetes: bool = option(None, "scale the workloads labelled steadyfleet/fleet=FLEET")
    kubeconfig: str | None = option(
        "FILE", "the cluster (default: $KUBECONFIG, this pod's, or kubectl's)"
    )
    kube_context: str | None = option("NAME", "a context of that file (default: its current one)")
    namespace: tuple[str, ...] = option(
        "NAME",
        "where to look; repeat for more (default: the context's, or this pod's)",
        namespace,
        repeat=True,
    )
    workload: tuple[ListedWorkload, ...] = option(
        "[NODE=][NAMESPACE/]KIND/NAME",
        "also scale this one, which needs no label; repeat for more",
        workload,
        repeat=True,
    )
    kind: tuple[str, ...] = option(
        "KIND",
        "also look for the label on this kind, which needs a /scale; repeat for more",
        kind,
        repeat=True,
    )
    server_resource: tuple[str, ...] = option(
        "NAME",
        "the resource or device class that sizes count (default: GPUs, or else cpu and memory)",
        repeat=True,
    )
    pool_selector: str | None = option(
        "LABELS", "let the pool follow the GPUs of the hosts with these labels", selector
    )


class HookOptions(Group, title="a webhook or a command"):
    webhook: str | None = option(
        "URL", "POST each node's new count to this URL, as JSON", url, unquoted=True
    )
    webhook_token: str | None = option("TEXT", "sent to the URLs as a bearer token", secret=True)
    command: tuple[str, ...] | None = option(
        "'PROGRAM {node} {servers}'", "run this, with no shell", command, unquoted=True
    )
    node: tuple[str, ...] = option(
        "NAME", "a node that may be scaled; repeat for more", node, repeat=True
    )
    observe: str | tuple[str, ...] | None = option(
        "URL|COMMAND",
        'reports what runs, as {"us": 3, "eu": 0}, and optionally what is ready and the pool',
        observer,
        unquoted=True,
    )


class ApplyOptions(Group, title="applying the placement"):
    dry_run: bool = option(None, "print what would change, and change nothing")
    once: bool = option(None, "exit when the placement is carried out (with --dry-run: shown)")
    release: bool = option(None, "end live mode: let any node hold servers again, and exit")
    count_gpus: bool = option(
        None, "on Kubernetes, --servers counts GPUs even if all replicas take the same number"
    )
    parallel: int | None = option(
        "N",
        "most units stopping or starting at once (default: no limit)",
        between(1, 1_000_000),
    )
    move_timeout: float = option(
        "TIME", "how long to wait for a move (default: 10m)", seconds, MOVE_TIMEOUT_S
    )
    schedule_timeout: float | None = option(
        "TIME",
        "how long a replica may lack a host before others get its GPUs (default: 30s)",
        seconds,
    )
    confirm_time: float = option(
        "TIME",
        "how long a new pool, or a hook's unexpected count, must last (default: 15s)",
        seconds,
        CONFIRM_S,
    )
    poll: float = option("TIME", "how often to look for drift (default: 10s)", seconds, 10.0)
    metrics: tuple[str, int] | None = option(
        "HOST:PORT", "serve /metrics, /healthz and /readyz here", address
    )


FLEET_TABLE_KEYS = frozenset(
    [each.name for each in (*KubernetesOptions.options, *HookOptions.options) if not each.secret]
    + ["count-gpus", "parallel", "move-timeout", "schedule-timeout", "confirm-time"]
)
"""The options of `apply` that a `[fleets.NAME]` table can set for its own fleet."""
