"""Scoring steadyfleet and its rivals on the same requests.

>>> from steadyfleet import Settings
>>> comparison = Comparison(Settings(servers=1, capacity="2/1m", placement={"us": 1}), [])
>>> comparison.feed(["eu", "eu", "eu", "us"], times=[0, 0, 0, 0])
>>> [(score.name, score.moves, score.unserved) for score in comparison.finish()]
[('steadyfleet', 1, 0.5), ('never-move', 0, 0.75), ('best-fixed', 0, 0.5)]
"""

from steadyfleet.compare._comparison import Comparison
from steadyfleet.compare._policy import Change, CompareError, Period, Policy
from steadyfleet.compare._results import Score

__all__ = ["Change", "CompareError", "Comparison", "Period", "Policy", "Score"]
