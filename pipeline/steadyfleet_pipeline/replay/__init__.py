"""Deciding offline, over a recording."""
