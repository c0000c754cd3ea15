"""Writes Kubernetes Events, which `kubectl describe` shows under their workload."""

import contextlib
import hashlib
import time
from datetime import UTC, datetime

from steadyfleet_pipeline.apply.targets.api import KubernetesApi
from steadyfleet_pipeline.apply.targets.base import Event, WorkloadChanged
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload

COMPONENT = "steadyfleet"
MAX_MESSAGE = 1000


async def post(api: KubernetesApi, found: FoundWorkload, event: Event) -> None:
    """A warning's name follows from its text, so it is not repeated while Kubernetes keeps it."""
    ref, uid = found.ref, found.object["metadata"]["uid"]
    identity = f"{uid} {event.message} {event.is_warning or time.time_ns()}"
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    body = {
        "metadata": {"name": f"{COMPONENT}.{hashlib.sha256(identity.encode()).hexdigest()[:20]}"},
        "involvedObject": {
            "apiVersion": ref.kind.api,
            "kind": ref.kind.title,
            "namespace": ref.namespace,
            "name": ref.name,
            "uid": uid,
        },
        "type": "Warning" if event.is_warning else "Normal",
        "reason": event.reason,
        "message": event.message[:MAX_MESSAGE],
        "source": {"component": COMPONENT},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    with contextlib.suppress(WorkloadChanged):  # It exists already.
        await api.call("POST", f"/api/v1/namespaces/{ref.namespace}/events", body=body)
