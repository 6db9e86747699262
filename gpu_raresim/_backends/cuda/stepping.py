"""One run of a program: which kernels to queue, and when to look at the counts.

Replications keep their own step numbers. Large ones take rounds of grid-wide steps while the small
ones wait; then one launch takes all of them through their long tails, a block for each.
"""

from typing import Any

import numpy as np

from gpu_raresim._backends.contract import Counts, FaultError, Run, Tally
from gpu_raresim._backends.cuda import layout
from gpu_raresim._backends.cuda.device import Launch
from gpu_raresim._backends.cuda.kernels import Module
from gpu_raresim._backends.cuda.pool import Pool
from gpu_raresim._backends.cuda.programs import Loaded

STEPS_PER_LOOK = 16
# A launch cannot be interrupted, and a display's watchdog ends one that takes seconds.
_RESIDENT_STEPS = 4096


class Stepper:
    """Queues the steps of `run`. A resident block has at most `threads`; with 0 there is none."""

    def __init__(self, pool: Pool, engine: Module, program: Loaded, run: Run, threads: int) -> None:
        self._pool, self._engine, self._program, self._run = pool, engine, program, run
        self._form = form = program.form
        self._threads, self._room = threads, program.room if threads else 0
        records = pool.records
        records["stream"], records["step"], records["scale"] = run.streams, run.first, run.scale
        records["chain_steps"] = records["capped"] = 0
        pool.reserve_for_steps(layout.point_bytes(form.uniforms, 32, form.generated))
        pool.send("params", np.asarray(run.params, np.float64))

    def finish(self) -> Tally:
        pool, last = self._pool, self._run.last
        outgrown = np.zeros(pool.batch, bool)
        while (going := (pool.records["live"] > 0) & (pool.records["step"] < last)).any():
            large = np.flatnonzero(going & (outgrown | (pool.records["live"] > self._room)))
            pool.lend_records()
            if large.size:
                # Those that outgrew their block may have done so at once, which cost a look.
                steps = STEPS_PER_LOOK * (2 if outgrown.any() else 1)
                left = last - int(pool.records["step"][large].min())
                step = [launch for phase in self.grid_step(large).values() for launch in phase]
                pool.device.start(step, min(steps, left))
                room = layout.NONE
            else:
                launch, room = self._resident_steps(np.flatnonzero(going))
                pool.device.start([launch])
            pool.fetch_records()
            self._raise_any_fault()
            outgrown = (pool.records["live"] > room) & (pool.records["step"] < last)
        self._settle(np.flatnonzero(pool.records["parents"] != layout.NONE))
        return Tally(*(pool.records[name].copy() for name in ("chain_steps", "capped", "scale")))

    def grid_step(self, active: Counts) -> dict[str, list[Launch]]:
        """The launches of one grid-wide step, phase by phase."""
        pool, form = self._pool, self._form
        chains = max(int(pool.records["live"][active].max()), self._run.hold)
        values = self._arguments(active, pool.blocks_for(chains, len(active)))
        lead = values | {"blocks": 1, "step_blocks": values["blocks"], "room": 0, "budget": 1}
        threads = layout.WARP * min(max(form.uniforms, 1), layout.THREADS // layout.WARP)
        advance = [
            self._program.module.launch("rs_lead", lead, threads, form.shared_bytes(threads, 0)),
            self._program.module.launch("rs_advance", values),
        ]
        sort = []
        for position in range(form.sorts):
            for number in range(form.passes(pool.shape.capacity)):
                which = values | {"position": position, "pass": number}
                if position or number:
                    sort.append(self._engine.launch("rs_count_digits", which))
                sort.append(self._engine.launch("rs_scatter", which))
        names = ("rs_sum_copies", "rs_branch") if form.branches else ()
        branch = [self._engine.launch(name, values) for name in names]
        return {"advance": advance, "sort": sort, "branch": branch}

    def _resident_steps(self, active: Counts) -> tuple[Launch, int]:
        """Tiny replications get little room and few threads, so many share a multiprocessor."""
        pool = self._pool
        chains = max(int(pool.records["live"][active].max()), self._run.hold)
        threads = min(layout.parts(chains, layout.WARP) * layout.WARP, self._threads)
        room = min(4 * max(chains, layout.WARP) if self._form.branches else chains, self._room)
        waves = layout.parts(len(active), pool.device.multiprocessors)
        budget = max(_RESIDENT_STEPS // waves, 4 * STEPS_PER_LOOK)
        values = self._arguments(active, 1) | {"step_blocks": 1, "room": room, "budget": budget}
        shared_bytes = self._form.shared_bytes(threads, room)
        return self._program.module.launch("rs_lead", values, threads, shared_bytes), room

    def _arguments(self, active: Counts, blocks: int) -> dict[str, Any]:
        return self._pool.arguments(active, blocks) | {
            "constants": self._program.constants,
            "data": self._program.data,
            "generators": self._program.generators,
            "last": self._run.last,
            "hold": self._run.hold,
            "clone_column": self._form.clone_column,
        }

    def _settle(self, scattered: Counts) -> None:
        """Put the live chains in rank order, as everything outside a run expects them."""
        pool = self._pool
        scattered = scattered[pool.records["live"][scattered] > 0]
        if scattered.size:
            blocks = pool.blocks_for(int(pool.records["live"].max()), len(scattered))
            pool.send_records()
            pool.device.start(
                [self._engine.launch("rs_settle", self._arguments(scattered, blocks))]
            )
            pool.set_front(pool.records["back"][scattered], scattered)
        pool.records["parents"] = layout.NONE

    def _raise_any_fault(self) -> None:
        """A failed step leaves its inputs alone, and its plan says where they are."""
        pool = self._pool
        failed = np.flatnonzero(pool.records["fault"] != layout.NONE)
        if not failed.size:
            return
        r = int(failed[pool.records["step"][failed].argmin()])
        rank = int(pool.records["fault"][r])
        plan = pool.device.read(pool["plans"], layout.REPLICATION, 1, r * layout.PLAN_BYTES)
        pool.records[r] = plan[0]
        if pool.records["parents"][r] != layout.NONE:
            self._settle(np.array([r]))
        record, columns = pool.records[r], pool.shape.columns
        first = (int(record["front"]) * pool.batch + r) * columns
        places = [(first + c) * layout.pitch(pool.shape) + rank for c in range(columns)]
        words = np.concatenate([pool.device.read(pool["state"], "u8", 1, 8 * p) for p in places])
        fault = FaultError(r, int(record["step"]), rank, int(record["live"]), words)
        pool.reset(np.zeros(pool.batch, np.int64))
        raise fault
