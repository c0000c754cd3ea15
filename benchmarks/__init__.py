"""Measurements. Each is a command that the docs name beside its figures."""
