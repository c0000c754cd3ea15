"""Event time: `screen` sets absurd times aside, and `merge` puts partitions in one order."""
