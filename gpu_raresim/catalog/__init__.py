"""Benchmark problems from the literature, ready for `estimate`.

Each function returns a `Hitting` or an `Expectation` with two more attributes: `exact`, the true
value for those parameters from a deterministic solver (None if out of its reach), and `levels`,
the intermediate levels that the source paper uses (None if it has none).
"""

from gpu_raresim.catalog._asian import asian
from gpu_raresim.catalog._brownian import brownian
from gpu_raresim.catalog._database import database
from gpu_raresim.catalog._flow_line import flow_line
from gpu_raresim.catalog._hrms import hrms
from gpu_raresim.catalog._mm1 import mm1
from gpu_raresim.catalog._ou import ou
from gpu_raresim.catalog._self_avoiding_walk import self_avoiding_walk
from gpu_raresim.catalog._tandem import tandem

__all__ = [
    "asian",
    "brownian",
    "database",
    "flow_line",
    "hrms",
    "mm1",
    "ou",
    "self_avoiding_walk",
    "tandem",
]
