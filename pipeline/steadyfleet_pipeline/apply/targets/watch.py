"""Keeps large collections, such as the pods, in memory: each is listed once and then watched."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from steadyfleet_pipeline.apply.targets.api import Forbidden, KubernetesApi, Object, Query
from steadyfleet_pipeline.apply.targets.base import CallFailed, SetupProblem

T = TypeVar("T")


@dataclass(slots=True)
class _Collection:
    path: str
    query: Query
    read: Callable[[Object], Any]
    by_uid: dict[str, Any] = field(default_factory=dict)
    watching: asyncio.Task[None] | None = None
    listing: asyncio.Lock = field(default_factory=asyncio.Lock)
    refusal: str = ""


class WatchingApi(KubernetesApi):
    def __init__(self, kubeconfig: str | None, context: str | None) -> None:
        super().__init__(kubeconfig, context)
        self._collections: dict[object, _Collection] = {}
        self.listeners: list[Callable[[str], None]] = []
        """Each is called with the uid of every object that changes."""
        self.discovered: dict[str, dict[str, str]] = {}
        """For each API group that was looked up, the path of each of its collections."""

    async def watched(self, path: str, read: Callable[[Object], T], **query: str) -> list[T]:
        """What `read` keeps of each object. Where the watch has failed, this lists them again."""
        key = path, read, *query.items()
        each = self._collections.setdefault(key, _Collection(path, query, read))
        async with each.listing:
            if each.watching and each.watching.done():
                ended, each.watching = each.watching, None
                if not ended.cancelled():
                    ended.result()
            if each.watching is None or each.watching.cancelling():
                each.by_uid, version = {}, ""
                async for page in self.pages(path, query):
                    items, version = page.get("items") or (), page["metadata"]["resourceVersion"]
                    each.by_uid |= {item["metadata"]["uid"]: read(item) for item in items}
                each.watching = asyncio.create_task(self._watch(each, version))
            return list(each.by_uid.values())

    def list_again(self, path: str) -> None:
        """Do not rely on the watch of this collection, whose connection may be lost unnoticed."""
        for each in self._collections.values():
            if each.path == path and each.watching:
                each.watching.cancel()

    def warnings(self) -> list[str]:
        refused = (each for each in self._collections.values() if each.refusal)
        return [f"each round lists {each.path} anew: {each.refusal}" for each in refused]

    async def _watch(self, each: _Collection, version: str) -> None:
        try:
            while True:
                began = time.monotonic()
                events = self.events(each.path, {**each.query, "resourceVersion": version})
                async with contextlib.aclosing(events):
                    async for event in events:
                        if event["type"] == "ERROR":  # The version is too old, for example.
                            return
                        version = event["object"]["metadata"]["resourceVersion"]
                        self._take(each, event["type"], event["object"])
                each.refusal = ""
                if time.monotonic() - began < 1:
                    return  # A proxy that ends every watch at once must not be asked in a loop.
        except (CallFailed, SetupProblem) as error:
            each.refusal = str(error) if isinstance(error, Forbidden) else ""

    def _take(self, each: _Collection, change: str, found: Object) -> None:
        if change == "BOOKMARK":
            return
        uid = found["metadata"]["uid"]
        if change == "DELETED":
            each.by_uid.pop(uid, None)
        else:
            each.by_uid[uid] = each.read(found)
        for listener in self.listeners:
            listener(uid)

    async def close(self) -> None:
        tasks = [each.watching for each in self._collections.values() if each.watching]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await super().close()
