"""Turning files and Kafka records into batches of requests, by one set of rules.

1. `files` and `records` read any format into a `Chunk`: the raw values of the fields in use.
2. `convert` applies the `Rules` to it, with `demand` for what counts and `values` for spellings.
3. The result is a `Batch`, to which `router` adds each row's fleet.
"""
