"""The options that say how a record or a row becomes a request. `reading.rules` checks them."""

from steadyfleet_pipeline.settings.options import Group, one_of, option


class InputOptions(Group, title="input"):
    node_field: str = option(
        "FIELD",
        "the field that names the node: a column, a dotted path, kafka:key or kafka:header:NAME",
        default="node",
    )
    node_pattern: str | None = option(
        "REGEX", "extract the node's name from that field: '/models/([^/]+)'"
    )
    events_field: str | None = option(
        "FIELD", "the list whose items are a record's events (default: the one that has the node)"
    )
    line_pattern: str | None = option(
        "REGEX", r"read lines of text, with named groups as fields: 'model=(?P<node>\S+)'"
    )
    time_field: str = option(
        "FIELD",
        "the field with the time, kafka:timestamp for the record's own, or none",
        default="time",
    )
    time_format: str | None = option(
        "FORMAT",
        "s, ms, us, ns, excel, day-first, month-first, or a pattern such as '%d.%m.%Y %H:%M'"
        " (default: recognised)",
    )
    input_timezone: str | None = option(
        "ZONE", "the zone of times that name none (default: --timezone, or UTC)"
    )
    weight_field: str = option(
        "SUM",
        "the field with the weight, a sum such as 'input - cached + 4*output', llm_work,"
        " 'llm_work(input, output)', or none; a record with tokens and no weight weighs llm_work",
        default="weight",
    )
    default_weight: str | None = option("W", "the weight of a request that logs none")
    decimal_mark: str | None = option(
        "MARK",
        "point or comma, for numbers such as 1,234 (default: recognised)",
        one_of("point", "comma"),
    )
    duration_field: str | None = option(
        "FIELD", "the field with how long a request lasts, or 'end - start', for inflight"
    )
    duration_unit: str | None = option(
        "UNIT",
        "ns, us, ms, s, m or h (default: as the format or the field's name says, or s)",
        one_of("ns", "us", "ms", "s", "m", "h"),
    )
    status_field: str | None = option(
        "FIELD",
        "the field with the HTTP status, by which refusals are left out, or none"
        " (default: status, status_code or response_code)",
    )
    id_field: str | None = option("FIELD", "records with the same value here are one request")
    where: tuple[str, ...] = option(
        "TEST",
        "read only records that pass, such as method=POST, 'status!=4*' or 'bytes>0';"
        " may be repeated",
        repeat=True,
    )
    show_content: bool = option(
        None, "quote rejected records in messages and on the rejected topic; they may hold prompts"
    )
    only_nodes: tuple[str, ...] = option(
        "GLOB", "manage only nodes like this; may be repeated", repeat=True
    )
    ignore_nodes: tuple[str, ...] = option(
        "GLOB", "ignore nodes like this; may be repeated", repeat=True
    )
    fleet_field: str | None = option("FIELD", "the field that names a request's fleet")
    schema_registry: str | None = option("URL", "the Schema Registry that holds the Avro schemas")
    schema_registry_auth: str | None = option("USER:PASSWORD", "its credentials", secret=True)
    schema_registry_token: str | None = option("TOKEN", "its bearer token", secret=True)
    schema_registry_token_file: str | None = option(
        "FILE", "a file with the registry's bearer token, which may be renewed at any time"
    )
