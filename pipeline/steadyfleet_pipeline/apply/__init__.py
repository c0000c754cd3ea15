"""Carrying a placement out: what to scale next, and the things that can be scaled."""
