"""`steadyfleet up`: the other services as child processes, restarted when they end."""
