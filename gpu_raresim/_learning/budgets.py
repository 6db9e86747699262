"""What pilots may spend. Work is counted in instructions, from the model's graph, never in time."""

from gpu_raresim import _calls
from gpu_raresim._dynamics import Process

_EACH_UNIFORM, _EACH_COLUMN, _EACH_STEP = 150, 30, 600
"""What a pilot's own rule and the engine add to a step."""
_INTERPRETED = 20
"""A compiled step takes several chains in each instruction, and a black box does not."""
_ORDINARY, _LEAST_THRIFT = 4e4, 1 / 8
"""Up to the first, a step gets pilots of full size."""
_PATHS_OF_FULL_PILOTS, _LEAST_FRUGALITY, _USUAL_LENGTH = 8e5, 1 / 16, 32


def step_work(process: Process) -> float:
    """For one step of one chain in a pilot."""
    return job_work(process) + _EACH_STEP


def job_work(process: Process) -> float:
    """The same in a job, whose rule adds little."""
    model = process.cost * (_INTERPRETED if process.black_box else 1)
    own = _EACH_UNIFORM * process.uniforms + _EACH_COLUMN * len(process.columns)
    return model + own


def thrift(process: Process) -> float:
    """The factor on the chains of a pilot. Dear steps get fewer, but enough to learn from."""
    return min(max((_ORDINARY / step_work(process)) ** 0.5, _LEAST_THRIFT), frugality(process))


def frugality(process: Process) -> float:
    """The factor on a pilot's least sizes, which only a budget of calls brings below 1."""
    if not process.black_box:
        return 1.0
    paths = _calls.account().budget / (process.horizon or _USUAL_LENGTH)
    return min(max(paths / _PATHS_OF_FULL_PILOTS, _LEAST_FRUGALITY), 1.0)
