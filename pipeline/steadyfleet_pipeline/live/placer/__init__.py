"""The second stage: from the journal to moves, heads and snapshots."""
