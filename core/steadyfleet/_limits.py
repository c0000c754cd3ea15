"""The most that a fleet takes of everything. Within these, no cost can overflow a float."""

from typing import Final

MAX_SERVERS = 1_000_000
MAX_SIZE = 128
"""Units of the pool that one server takes. The search for S* grows with it."""
MAX_NODES = 250_000
MAX_PATTERNS = 256
"""Keys of `nodes` that are patterns. Each new node is matched against all of them."""
MAX_ALIASES = 64
"""Other names of one node."""
MAX_NAME = 1024
"""Characters in a node's name."""
MAX_WEIGHT = 1e12
MAX_DURATION_MS = 3660 * 86_400_000
"""Ten years: the longest request, window, half-life or period."""
MAX_IN_FLIGHT = 2_000_000
"""Pending ends kept apart. Past this, one node's ends that are close in time are merged."""

MIN_TIME: Final = -62_135_596_800_000
MAX_TIME: Final = 253_402_300_799_999
"""Epoch milliseconds, from the year 1 to the year 9999."""
NO_TIME = -(2**63)
"""Stands in an array of times for a request that has none."""

# The engine's own marks. They are small enough to stay machine integers in compiled code.
NO_CLOCK: Final = -(2**61)
"""The time, while a fleet knows none."""
NO_REQUEST: Final = -(2**61)
UNDATED: Final = NO_REQUEST + 1
"""The time of a node's last request, if it has had none, or one that came with no time."""
NEVER: Final = 2**61
"""The time of an event that is not going to happen."""
