"""`follow`: writing observations, or the sums of a query, from Prometheus to a topic for `run`."""
