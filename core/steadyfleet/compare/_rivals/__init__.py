"""The policies that steadyfleet is compared with."""
