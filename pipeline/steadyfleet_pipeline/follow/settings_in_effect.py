"""The running fleets' settings, since `ctl` and annotations change targets and aliases."""

import asyncio
import logging
import time
from typing import Any

from aiokafka.errors import KafkaError

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.clients import TIMEOUT_SECONDS, short_reason
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.client import Client
from steadyfleet_pipeline.prometheus.observed.targets import NodeTargets

REFRESH_SECONDS = 30

log = logging.getLogger(__name__)


class SettingsInEffect:
    def __init__(self, connection: Connection, group: str) -> None:
        self._connection, self._group = connection, group
        self._next_at, self._has_warned = 0.0, False

    def refresh(self, targets: NodeTargets) -> bool:
        """True if this has changed any. A fleet that has not started keeps the file's."""
        if time.monotonic() < self._next_at:
            return False
        self._next_at = time.monotonic() + REFRESH_SECONDS
        try:
            latest = asyncio.run(self._read(list(targets.settings)))
        except (Failure, KafkaError, OSError) as error:
            if not self._has_warned:
                self._has_warned = True
                log.warning(
                    f"the fleets' settings cannot be read ({short_reason(error)}), so latency"
                    " targets and aliases stay as they are. Check --group and the ACLs."
                )
            return False
        changed = [targets.update(fleet, settings) for fleet, settings in latest.items()]
        return any(changed)

    async def _read(self, fleets: list[str]) -> dict[str, dict[str, Any]]:
        async with (
            asyncio.timeout(TIMEOUT_SECONDS),
            Client(self._connection, self._group) as client,
        ):
            return {name: found.settings for name in fleets if (found := await client.report(name))}
