"""The one call that most users need."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpu_raresim import _calls, _checks, _clock
from gpu_raresim._engine import Backend
from gpu_raresim._errors import InputError, RaresimError
from gpu_raresim._estimate import tolerance
from gpu_raresim._estimate.family import Family
from gpu_raresim._estimate.placement import Placement
from gpu_raresim._estimate.plan import DEFAULT_N, MAX_N, Plan, check_room, checked_seed
from gpu_raresim._estimate.worker import Progress, Worker
from gpu_raresim._learning.learner import OUT_OF_CALLS, OUT_OF_TIME
from gpu_raresim._methods import Method
from gpu_raresim._model import Problem
from gpu_raresim._pilots import Pilot
from gpu_raresim._points import Points
from gpu_raresim._points.sets import for_sizes
from gpu_raresim._questions.dividing import has_levels, prepare
from gpu_raresim._results import Result
from gpu_raresim._results.diagnostics import Doubt

DEFAULT_REPLICATIONS, MAX_REPLICATIONS = 20, 2**24
_PILOTS_SHARE = 0.75
"""Of a time budget. A sound method needs few replications, and an unsound one gains little."""
_PILOTS_CALLS, _COUNTED_REPLICATIONS = 0.7, 128
"""Under a budget of calls, replications grow to about so many. n never does, since that would
waste the earlier rounds."""


def estimate(
    problem: Problem | Family,
    method: Method | None = None,
    *,
    n: int | None = None,
    replications: int | None = None,
    rtol: float | None = None,
    points: str | Points | None = None,
    backend: str | Backend = "auto",
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    progress: Progress | None = None,
    time_budget: float | None = None,
    call_budget: int | None = None,
    entrance: int = 0,
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate a probability or a mean, with a 95% interval.

    Several numbers come as an `rs.Estimates`, and a list of levels as an `rs.Curve`.

    Args:
        problem: An `rs.Hitting`, `rs.Expectation`, `rs.Tail`, `rs.Reward`, `rs.LongRun` or
            `rs.TransitionRate`.
        method: How to estimate it. None lets pilot runs learn an importance function and choose.
        n: Chains per replication; 2^14 by default.
        replications: Independent estimates, whose spread gives the interval; 20 by default.
        rtol: Go on until the interval's half-width is at most this share of the value. It grows
            n, or the replications if n is given.
        points: "mc", "sobol", "lattice", "stratified", "classical", or an object such as
            `rs.Sobol(sort="batch")`. None takes the best for the method.
        backend: "cuda", "cpu", "numpy", or "auto" for the first of these that works. Under
            "auto", a job moves to the GPU only once it has proved large.
        seed: From 0 to 2^64 - 1, or a NumPy `Generator` or `SeedSequence` to take one from. By
            default one is drawn. The result records it.
        progress: Called as `progress(done, total)`, counting replications.
        time_budget: Seconds for the whole call, pilots and compiling included. The method's
            kernel is always compiled, and two replications always run.
        call_budget: For a costly black box: the most calls, in all, of those of the model's
            functions that cannot be compiled. The pilots and n shrink to fit.
        entrance: Keep about this many states per level, in `result.levels`.
        threads: For the cpu backend; by default, every core that this process may use.
        device: The number of the GPU, for the cuda backend.
        client: A Dask client, or a scheduler's address, to spread the replications over.
        checkpoint: A folder that keeps what the pilots learn, and each finished replication. The
            same call goes on from there, and so does one with a tighter `rtol`. Without a `seed`,
            the folder's is used.

    After Ctrl-C, the `KeyboardInterrupt` shows what is known so far, and has it as `.result`.
    """
    began = time.perf_counter()
    _checks.function("progress", progress, "lambda done, total: print(done)", optional=True)
    worker = Worker(progress, client)
    if time_budget is not None:
        worker.deadline = began + _checks.between("time_budget", time_budget, 0)
    calls = math.inf if call_budget is None else _checks.whole("call_budget", call_budget, 1)
    if call_budget and client is not None:
        raise InputError(
            "A cluster's calls cannot be counted. Leave out call_budget, or client; a black box "
            "uses all the cores of this machine without one."
        )
    if replications is not None:
        replications = _checks.whole("replications", replications, 1, MAX_REPLICATIONS)
    if rtol is not None:
        rtol = _checks.between("rtol", rtol, 1e-13, 1)
        if replications is not None and (n is not None or replications < 2):
            raise InputError(
                "rtol needs n or replications left free to grow, and at least 2 replications. "
                "Leave out replications, or rtol."
            )
    entrance = _checks.whole("entrance", 1000 if entrance is True else entrance or 0, 0)
    if entrance and isinstance(problem, Problem) and not has_levels(problem):
        raise InputError("entrance needs an rs.Hitting, or an rs.Tail of one level; leave it out.")
    count, notes = replications or DEFAULT_REPLICATIONS, list[str]()
    if n is not None:
        n = _checks.whole("n", n, 1, MAX_N)
    grows = rtol is not None and n is None
    points = for_sizes(points, n or DEFAULT_N, None if grows else n or DEFAULT_N)
    with _clock.stopwatch() as watch, _within(calls) as account:
        if checkpoint is not None:
            from gpu_raresim._estimate.checkpoint import Checkpoint

            worker.checkpoint = Checkpoint(checkpoint, problem, method, points, entrance, seed)
            seed = worker.checkpoint.seed
        options: dict[str, Any] = {"backend": backend, "threads": threads, "device": device}
        options |= {"n": n, "points": points, "seed": checked_seed(seed)}
        options |= {
            "samples": math.ceil(entrance / count),
            "seconds": _PILOTS_SHARE * worker.seconds_left,
        }
        if rtol is not None and n is None:
            options |= {"n": tolerance.FIRST_N, "goal": tolerance.goal(rtol)}
        with account.up_to(_PILOTS_CALLS):
            plan = _plan(worker, problem, method, options)
        if is_counted := bool(call_budget and plan.leading().process().black_box):
            plan = _counted(
                worker,
                plan,
                count if replications or not rtol else 0,
                is_free=n is None and points is None,
            )
        elif n is None and points is None and not worker.checkpoint:
            plan = worker.fitted(plan)

        def finished(plan: Plan, result: Result, notes: list[str]) -> Result:
            seconds = time.perf_counter() - began
            return replace(
                result,
                warnings=result.warnings + notes,
                seconds=seconds,
                compile_seconds=watch.compiling,
                pilot_seconds=max(seconds - watch.compiling - worker.seconds_of(plan), 0.0),
            )

        with _keeping(worker, finished):
            if rtol is None:
                found = worker.run(plan, 0, count)
                if len(found) < count:
                    kind = "time" if worker.is_late else "call"
                    notes.append(
                        f"The {kind} budget allowed only {len(found)} of {count} replications."
                    )
            else:
                plan, found, notes = tolerance.reach(
                    plan,
                    worker,
                    rtol,
                    replications,
                    fixed_n=not grows or (is_counted and not replications),
                )
            result = plan.result(found)
            if result.levels and [x for x in result.levels if not x.survivors] == [
                result.levels[-1]
            ]:
                notes += worker.call(partial(_how_far, plan, worker.seconds_left))
        result = finished(plan, result, notes)
    if worker.checkpoint:
        worker.checkpoint.record(result)
    return result


@contextmanager
def _within(calls: float) -> Iterator[_calls.Account]:
    try:
        with _calls.budgeted(calls) as account:
            yield account
    except _calls.OutOfCalls:
        raise InputError(
            f"call_budget={calls:,} is too small for two replications of this job. Raise it, or "
            "lower n."
        ) from None


def _counted(worker: Worker, plan: Plan, count: int, *, is_free: bool) -> Plan:
    """The plan of a black box under a budget of calls."""
    if worker.deadline == math.inf:
        notes = (OUT_OF_CALLS if note == OUT_OF_TIME else note for note in plan.notes)
        plan = plan.amended(notes=tuple(notes))
    return worker.afforded(plan, count or _COUNTED_REPLICATIONS) if is_free else plan


def _plan(worker: Worker, problem: Problem | Family, method: Any, options: dict[str, Any]) -> Plan:
    preparing = problem.prepare if isinstance(problem, Family) else partial(prepare, problem)
    planning = partial(preparing, method, **options)
    if worker.checkpoint:
        plan = worker.checkpoint.plan(planning, options, worker.call)
        if "goal" not in options and (n := worker.checkpoint.size(plan, options["n"])) != plan.n:
            plan = replace(plan, n=n)
            worker.call(lambda: check_room(plan.leading(), plan.placement.open()))
    else:
        plan = worker.call(planning)
    if worker.client is None:  # one backend for all rounds, so that a GPU keeps its memory
        plan = plan.amended(placement=Placement(plan.placement.open()))
    return plan


@contextmanager
def _keeping(
    worker: Worker, finished: Callable[[Plan, Result, list[str]], Result]
) -> Iterator[None]:
    """Store what is done however the block ends. If it is stopped, say what is known."""
    try:
        try:
            yield
        finally:
            if worker.checkpoint:
                worker.checkpoint.flush()
    except (KeyboardInterrupt, SystemExit, RaresimError) as stop:
        # A plain RaresimError is a failure to write. Any other casts doubt on the numbers too.
        if type(stop) in (KeyboardInterrupt, SystemExit, RaresimError) and (
            known := worker.so_far()
        ):
            plan, found = known
            mark = Doubt(
                f"The job was stopped early. This is only what is known so far, from "
                f"{len(found):,} finished replication(s)."
            )
            with suppress(RaresimError):
                vars(stop)["result"] = result = finished(plan, plan.result(found), [mark])
                stop.add_note(f"Known so far:\n{result}")
        raise


def _how_far(plan: Plan, seconds: float) -> list[str]:
    """After no chain got to the target, name the level where the way ends."""
    if plan.process().form.score is None:
        return []
    try:
        with _clock.limited(seconds):
            profile = Pilot(plan.problem, plan.placement.open(), plan.seed).profile(
                plan.method.biasing
            )
    except _clock.OutOfTime:
        return []
    if profile.log_target > -math.inf:
        return ["A pilot with adaptive levels did reach the target: try rs.FixedEffort()."]
    return [f"A pilot with adaptive levels got no further than level {profile.scores[-1]:g}."]
