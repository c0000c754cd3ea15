"""The rest of "Serving Online Requests with Mobile Servers" by Ghodselahi and Kuhn.

Its objectives, the offline optimum, the phases of its analysis, and its two adversaries.
"""

from steadyfleet.paper._combined_adversary import combined_adversary
from steadyfleet.paper._game import Game, Policy
from steadyfleet.paper._measures import combined_cost, distance, lower_bound
from steadyfleet.paper._moves_adversary import moves_adversary
from steadyfleet.paper._offline import Offline, offline_optimum
from steadyfleet.paper._phases import Phase, phases
from steadyfleet.paper._trace import TooLarge

__all__ = [
    "Game",
    "Offline",
    "Phase",
    "Policy",
    "TooLarge",
    "combined_adversary",
    "combined_cost",
    "distance",
    "lower_bound",
    "moves_adversary",
    "offline_optimum",
    "phases",
]
