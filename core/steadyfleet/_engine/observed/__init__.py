"""What the replicas really do, and what the fleet learns from it. Start at `observations.py`."""
