"""Records of several sources, and the observations that a fleet gets from them."""

import msgspec

from steadyfleet import Fleet, Settings
from steadyfleet_pipeline.driver.fleet_set import FleetSet
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import T0, records_of


def observed(node, second, **amounts):
    return {"steadyfleet": 1, "observed": node, "time": T0 + round(second * 1000), **amounts}


def opened(node, second, gateway="a", **counts):
    """What the callback reports of its open requests."""
    return observed(node, second, gateway=gateway, **counts)


def ended(id_, node, second, outcome="served", took=1, first_token=None, output=0, **more):
    """The end of a request, which weighs 100 unless `weight` is given."""
    end = T0 + round(second * 1000)
    times = {"arrived": end - round(took * 1000), "ended": end}
    if first_token is not None:
        times["first_token"] = times["arrived"] + round(first_token * 1000)
    work = {"weight": 100, "output_tokens": output} if outcome == "served" else {}
    record = {"steadyfleet": 1, "id": str(id_), "outcome": outcome, "model": node}
    return record | times | work | more


class Sources:
    """One fleet. `seen` has each observation as its node, second and the amounts above 0."""

    def __init__(self, flags=None, **settings):
        self.fleet_set, self.seen, self.moves = FleetSet(), [], []
        self.fleet = Fleet(Settings(**{"servers": 8, "capacity": "auto"} | settings), "f")
        self.fleet_set.add(self.fleet)
        self._decode = RecordDecoder(Rules.of(**flags or {})).decode

    def ready(self, **counts):
        self.fleet_set.mergers["f"].report_ready(counts)

    def read(self, *records):
        """Returns the new observations."""
        return self.feed(self._decode(records_of(records)))

    def feed(self, batch):
        before = len(self.seen)
        for result in self.fleet_set.feed(Router("f").label(batch)):
            self.moves += result.moves
            for one in result.rows.observations:
                amounts = {key: value for key, value in [*one._asdict().items()][3:] if value}
                self.seen.append((one.node, (one.time - T0) / 1000, amounts))
        return self.seen[before:]

    def restart(self):
        """Store the merger and load it, as a snapshot does."""
        merger = self.fleet_set.mergers["f"]
        stored = msgspec.msgpack.encode(merger)
        self.fleet_set.mergers["f"] = msgspec.msgpack.decode(stored, type=type(merger))
