"""The demo: simulated replicas around the real pipeline, and generated traffic for replays."""
