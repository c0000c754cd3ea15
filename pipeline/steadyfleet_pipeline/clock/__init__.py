"""Event time: `jury` sets absurd times aside, and `merge` puts partitions in one order."""
