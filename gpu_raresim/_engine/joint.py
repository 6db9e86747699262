"""One batch of replications of several simulators, whose programs differ only in constants."""

from collections.abc import Mapping
from typing import Any

from gpu_raresim._backends.contract import Backend, Counts, Program, Run, Shape
from gpu_raresim._backends.lowering import Joint
from gpu_raresim._engine.ensemble import Ensemble, Params


class JointEnsemble(Ensemble):
    """In place of each of one member's programs, it runs the joint one.

    `members` says whose constants each replication takes.
    """

    def __init__(
        self,
        backend: Backend,
        shape: Shape,
        seed: int,
        purpose: int,
        replications: Counts,
        joints: Mapping[Program, Joint],
        members: Counts,
    ) -> None:
        super().__init__(backend, shape, seed, purpose, replications)
        self._joints, self._members = joints, members

    def _request(self, program: Program, stage: int, params: Params, *steps: Any) -> Run:
        joint = self._joints[program]
        own = zip(joint.params[len(program.params) :], joint.values[self._members].T, strict=True)
        return super()._request(joint, stage, {**params, **dict(own)}, *steps)

    def _run(self, program: Program, run: Run) -> Counts:
        return super()._run(self._joints[program], run)

    def _test_for_an_end(self, program: Program, run: Run) -> None:
        super()._test_for_an_end(self._joints[program], run)
