"""Scaling policies in a closed loop with simulated replicas: `python -m benchmarks.closed_loop`."""
