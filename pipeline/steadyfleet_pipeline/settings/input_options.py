"""The options that say how a record or a row becomes a request. `reading.rules` checks them."""

from steadyfleet_pipeline.settings.options import Group, Option, one_of

INPUT = Group(
    "input",
    (
        Option(
            "node-field",
            "FIELD",
            "the field that names the node: a column, a dotted path, kafka:key or"
            " kafka:header:NAME",
            default="node",
        ),
        Option("node-pattern", "REGEX", "cut the node's name from that field: '/models/([^/]+)'"),
        Option(
            "time-field",
            "FIELD",
            "the field with the time, kafka:timestamp for the record's own, or none",
            default="time",
        ),
        Option(
            "time-format",
            "FORMAT",
            "s, ms, us, ns, excel, day-first, month-first, or a pattern such as '%d.%m.%Y %H:%M'"
            " (default: recognised)",
        ),
        Option(
            "input-timezone",
            "ZONE",
            "the zone of times that name none (default: --timezone, or UTC)",
        ),
        Option(
            "weight-field",
            "SUM",
            "the field with the weight, a sum such as 'input_tokens + 4*output_tokens', or none",
            default="weight",
        ),
        Option("default-weight", "W", "the weight of a request that logs none"),
        Option(
            "decimal-mark",
            "MARK",
            "point or comma, for numbers such as 1,234 (default: recognised)",
            one_of("point", "comma"),
        ),
        Option("duration-field", "FIELD", "the field with how long a request lasts, for inflight"),
        Option(
            "duration-unit",
            "UNIT",
            "ns, us, ms, s, m or h (default: as the field's name ends, or s)",
            one_of("ns", "us", "ms", "s", "m", "h"),
        ),
        Option(
            "where",
            "TEST",
            "read only records that pass, such as method=POST, 'status!=4*' or 'bytes>0';"
            " may be repeated",
            repeat=True,
        ),
        Option("only-nodes", "GLOB", "manage only nodes like this; may be repeated", repeat=True),
        Option("ignore-nodes", "GLOB", "leave nodes like this alone; may be repeated", repeat=True),
        Option("fleet-field", "FIELD", "the field that names a request's fleet"),
        Option("schema-registry", "URL", "the Schema Registry that holds the Avro schemas"),
        Option("schema-registry-auth", "USER:PASSWORD", "its credentials", secret=True),
    ),
)
