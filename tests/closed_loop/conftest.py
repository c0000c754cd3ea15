"""The benchmarks are not installed, so they are imported from the checkout."""

import sys

from support.traces import ROOT

sys.path.insert(0, str(ROOT))
