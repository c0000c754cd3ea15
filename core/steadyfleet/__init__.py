"""Share a fixed pool of servers among nodes, moving one only when the bound demands it.

The rule is that of "Serving Online Requests with Mobile Servers" by Ghodselahi and Kuhn, and
numbers in brackets are that paper's equations. Nothing here touches the world: requests, time
and commands go in, and moves come out.
"""

from steadyfleet._fleet import Fleet
from steadyfleet._limits import NO_TIME
from steadyfleet._records import Move, Replicas, SettingsError, SnapshotError, Summary
from steadyfleet._settings.settings import Node, Settings
from steadyfleet._work import llm_work

__all__ = [
    "NO_TIME",
    "Fleet",
    "Move",
    "Node",
    "Replicas",
    "Settings",
    "SettingsError",
    "SnapshotError",
    "Summary",
    "llm_work",
]
