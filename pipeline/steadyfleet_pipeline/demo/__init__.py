"""The demo: generated traffic through the real pipeline, and a view of what it decides."""
