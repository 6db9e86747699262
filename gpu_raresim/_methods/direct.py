"""Simulation without splitting."""

from dataclasses import dataclass

from gpu_raresim._dynamics import Process
from gpu_raresim._dynamics.bursts import Bursts
from gpu_raresim._methods.base import Method
from gpu_raresim._points import MonteCarlo, Points, Sobol
from gpu_raresim._simulation import Setup, Simulator
from gpu_raresim._simulation.averages import Averages
from gpu_raresim._simulation.fixed_steps import FixedSteps
from gpu_raresim._simulation.flow import Flow

_MOST_SORTED = 32


@dataclass(frozen=True)
class Direct(Method):
    """Follow n chains to their end. With `biasing`, this is plain importance sampling."""

    def _check(self, process: Process, points: Points) -> None:
        pass

    def _default_points(self, process: Process) -> Points:
        # No sort brings like states together among so many numbers, and it would forbid bursts.
        is_wide = len(process.fields) > _MOST_SORTED and not process.form.sort_key
        return MonteCarlo() if is_wide and Bursts.of(process) else Sobol()

    def _simulator(self, setup: Setup) -> Simulator:
        process = setup.process
        if process.form.target or process.pays_once or process.scores:
            return Flow(setup, None)
        if process.pays_for_stays or process.form.earlier_limits or process.outputs != 1:
            return Averages(setup)
        return FixedSteps(setup)
