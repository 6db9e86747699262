"""NVRTC compiles the kernels, for every catalog model and method, and spills only where stated."""

import re
from contextlib import suppress
from functools import cache
from itertools import cycle, product
from unittest.mock import patch

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends.contract import MAX_KEYS, MAX_PASSES, Move, Order, Program
from gpu_raresim._backends.cpu import CpuBackend
from gpu_raresim._backends.cuda import kernels, layout
from gpu_raresim._backends.cuda.programs import engine_source, specialise
from gpu_raresim._dynamics import build_process
from gpu_raresim._estimate.plan import draft_plan
from gpu_raresim._learning import Learner
from gpu_raresim._methods import Method
from gpu_raresim._questions import prepare
from tests.backends.cuda import jobs
from tests.emulator import ptx
from tests.emulator.nvrtc import ARCHITECTURES, compiled

PUBLIC = [getattr(rs, name) for name in rs.__all__]
METHODS = [item for item in PUBLIC if isinstance(item, type) and issubclass(item, Method)]


class Recorder(CpuBackend):
    """Keeps the programs that pilots run."""

    def __init__(self):
        super().__init__(1)
        self.programs = []

    def open(self, shape, replications):
        population = super().open(shape, replications)
        run = population.run

        def recorded(program, request):
            self.programs.append(program)
            return run(program, request)

        population.run = recorded
        return population


@cache
def sources_of(name):
    """For each method that applies to a model, what it runs in its pilots and once tuned.

    The search for unseen mass runs under the default alone, since it takes the same kernels.
    """
    problem, recorder, sources = getattr(rs.catalog, name)(), Recorder(), {}
    for method in [*(method() for method in METHODS), None]:
        with suppress(rs.InputError), patch.object(Learner, "examine"):
            plan = prepare(problem, method, n=64, seed=1, backend=recorder)
            programs = {*recorder.programs, *plan.simulator().programs}
            sources[method] = {specialise(program).source for program in programs}
        recorder.programs.clear()
    return sources


def rows_of(source):
    """The bytes that a rule with loops, such as a replay or a network, keeps in local memory."""
    rows, columns = (re.search(x, source) for x in (r"u64 rows\[(\d+)\]", r"RS_COLUMNS (\d+)"))
    return 8 * (int(rows[1]) + 3 * int(columns[1])) if rows else 0


def assert_fits(source, architecture, signatures, spills_allowed=False, arrays=0):
    build = compiled(source, architecture)
    assert set(build.kernels) == set(signatures)
    declared = {f.name: f for f in ptx.parse(build.ptx) if getattr(f, "is_kernel", False)}
    keys = re.search(r"#define RS_KEYS (\d+)", source)
    static = {"rs_scatter": layout.SORT_STATIC_BYTES}
    static["rs_lead"] = keys and layout.lead_static_bytes(int(keys[1]))
    for name, kernel in build.kernels.items():
        sizes = [
            8 if kind is None else np.dtype(kind).itemsize for kind in signatures[name].values()
        ]
        assert [parameter.size for parameter in declared[name].parameters] == sizes, name
        # One block runs this kernel once for a replication, so a few words cost it nothing.
        slack = (64 if architecture >= 100 else 12) if name == "rs_lead" else 0
        assert spills_allowed or kernel.spilled <= slack, name
        others = kernel.stack - kernel.spilled - arrays
        assert others < layout.CONSTANTS.itemsize, "the constants were copied"
        assert kernel.shared <= static.get(name, 48 * 1024)


@pytest.mark.parametrize(
    ("name", "architecture"),
    sorted({*zip(rs.catalog.__all__, cycle(ARCHITECTURES)), *product(["ou"], ARCHITECTURES)}),
)
@pytest.mark.slow
def test_catalog_model_with_every_method(name, architecture):
    problem, sources = getattr(rs.catalog, name)(), sources_of(name)
    assert {None, rs.Direct()} <= set(sources)
    assert rs.FixedEffort() in sources or not isinstance(problem, rs.Hitting)
    assert all(sources.values())
    wide = len(build_process(problem).fields) > 8
    for source in set().union(*sources.values()):
        arrays = rows_of(source)
        assert_fits(source, architecture, kernels.PROGRAM, wide or bool(arrays), arrays)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.slow
def test_engine(architecture):
    assert_fits(engine_source(), architecture, kernels.ENGINE)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.slow
def test_model_of_eight_fields(architecture):
    def step(x, u):
        return tuple(0.9 * x[i] + 0.1 * x[i - 1] + u[i % 2] - 0.5 for i in range(8))

    chain = rs.Chain(start=(0.0,) * 8, step=step, uniforms=2)
    problem = rs.Hitting(chain, lambda x: sum(x) > 30, lambda x: sum(x) < -1, score=sum)
    stage = draft_plan(problem, rs.FixedEffort([10, 20]), 64, None).simulator().programs[0]
    assert_fits(specialise(stage).source, architecture, kernels.PROGRAM)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("name", jobs.JOBS)
def test_each_kind_of_question_and_model(name, architecture):
    _, sources = jobs.emulated(name)
    assert sources
    arrays = 3 * 8 * jobs.SITES * (name == "matrix")  # the state twice, and the uniforms
    for source in sources:
        own = max(arrays, rows_of(source))
        assert_fits(source, architecture, kernels.PROGRAM, name == "jumps", own)


@pytest.mark.parametrize(("order", "keys"), [("hilbert", MAX_KEYS), ("batch", MAX_PASSES)])
def test_most_keys(order, keys):
    def rule(s):
        return Move(s.chain, keys=tuple(s.chain["x"] * s.u[0] + k for k in range(keys)))

    table = rs.Sobol()._table(1, 1, 64)
    program = Program(rule, {"x": np.dtype(float)}, table, order=Order[order.upper()])
    assert_fits(specialise(program).source, 80, kernels.PROGRAM)


@pytest.mark.parametrize("points", ["mc", "stratified", "classical"])
@pytest.mark.slow
def test_points_that_are_no_default(points):
    problem = rs.catalog.tandem()
    plan = draft_plan(problem, rs.FixedEffort(problem.levels, None), 64, points)
    assert_fits(specialise(plan.simulator().programs[0]).source, 100, kernels.PROGRAM)


def test_arguments_have_the_kernels_names_and_order():
    """PTX gives only sizes, so it would not show two swapped pointers."""
    program = draft_plan(rs.catalog.ou(), rs.Direct(), 64, None).simulator().programs[0]
    text = engine_source() + specialise(program).source
    pool = re.search(r"#define RS_POOL_PARAMETERS((?:.*\\\n)+.*)", text)[1].replace("\\", "")
    for name, signature in (kernels.ENGINE | kernels.PROGRAM).items():
        declared = re.search(rf"RS_\w*KERNEL {name}\((.*?)\)", text, re.S)[1]
        parameters = declared.replace("RS_POOL_PARAMETERS", pool).split(",")
        found = [(re.findall(r"\w+", each)[-1], "*" in each) for each in parameters]
        assert found == [(key, kind is kernels.POINTER) for key, kind in signature.items()]
