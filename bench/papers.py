"""Rerun the tables of the papers, and print ours beside theirs as Markdown.

    python -m bench.papers [I II ... XI GK1 GK2 NT1 NT2] [--effort 1.0] [--backend auto]

A cell is "ours (theirs)", in bold where ours is more than twice as bad.
"""

import argparse
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpu_raresim as rs
from bench import published

Rows = Iterator[list[str]]
POWERS = (10, 12, 14, 16, 18)
PRIMES = {10: 1021, 12: 4093, 14: 16381, 16: 65521, 18: 262139}
SPLITTING_REPLICATIONS = {10: 100, 12: 40, 14: 24, 16: 12}
BIASING_REPLICATIONS = {10: 256, 12: 128, 14: 64, 16: 40, 18: 24}
# The paper's variance for the no-loop scheme is that of `first` = 0.967, not of 1, which is exact.
SCHEMES = {
    "balanced": rs.BalancedBiasing(),
    "inverse": rs.InverseBiasing(),
    "no loop": rs.NoLoopBiasing(0.967),
}
QUEUE_POINTS = {
    "mc": "mc",
    "sobol": "sobol",
    "sobol, shift": rs.Sobol("shift"),
    "lattice": "lattice",
    "lattice, no baker": rs.Lattice(baker=False),
}
settings = argparse.Namespace(effort=1.0, backend="auto")


def run(problem: Any, method: Any, points: Any, n: int, replications: int) -> rs.Result:
    count = max(round(replications * settings.effort), 4)
    return rs.estimate(
        problem, method, n=n, replications=count, points=points, backend=settings.backend, seed=1
    )


def size(points: str, power: int) -> int:
    return PRIMES[power] if points == "classical" else 2**power


def per_chain(result: rs.Result) -> float:
    return float(result.n * result.estimates.var(ddof=1))


def cell(ours: float, theirs: float | None, *, better: str | None = "lower") -> str:
    if theirs is None:
        return "-"
    text = f"{float(f'{ours:.2g}'):g} ({theirs:g})"
    worse = {"lower": ours > 2 * theirs, "higher": ours < theirs / 2, None: False}[better]
    return f"**{text}**" if worse else text


@cache
def splitting(name: str, setting: Any, points: str, truncation: Any, power: int) -> rs.Result:
    problem = rs.catalog.ou(m=setting) if name == "ou" else rs.catalog.tandem(score=setting)
    if truncation == "fixed splitting":
        method: Any = rs.FixedSplitting(problem.levels)
    else:
        method = rs.FixedEffort(problem.levels, truncation)
    return run(problem, method, points, size(points, power), SPLITTING_REPLICATIONS[power])


def splitting_table(table: dict, name: str, settings: Iterable[tuple[str, Any, int]]) -> Rows:
    columns, (v_unit, w_unit) = list(settings), (1e-16, 1e-13) if name == "ou" else (1e-18, 1e-15)
    yield ["points", "truncation", *(f"{x}, {label}" for label, _, _ in columns for x in "VW")]
    for (points, truncation), theirs in table.items():
        row = [points, truncation or "none"]
        for (_, setting, power), (v, w) in zip(columns, theirs, strict=True):
            result = splitting(name, setting, points, truncation, power)
            work = result.steps / result.replications / result.n
            row += [cell(per_chain(result) / v_unit, v), cell(per_chain(result) * work / w_unit, w)]
        yield row


def by_size(setting: Any) -> list[tuple[str, Any, int]]:
    return [(f"2^{power}", setting, power) for power in SPLITTING_REPLICATIONS]


@cache
def biased(system: Any, scheme: str, points: str, power: int) -> rs.Result:
    if system == "one type":
        problem = rs.catalog.hrms()
    elif system in published.LDT_VIII:
        problem = rs.catalog.hrms((system,) * 3, published.LDT_VIII[system][0])
    else:
        problem = rs.catalog.database()
        if system == "database by score":
            problem = dataclasses.replace(problem, sort_key=problem.score)
    replications = 2000 if points == "mc" else BIASING_REPLICATIONS[power]
    # Only the lexicographic sort breaks ties by the state; with one key, any other is a plain sort.
    chosen: Any = rs.Sobol(sort="hilbert") if system == "database by score" else points
    method = rs.Direct(biasing=SCHEMES[scheme])
    return run(problem, method, chosen, size(points, power), replications)


def reductions(system: Any, scheme: str, points: str, theirs: list[float]) -> list[str]:
    independent = per_chain(
        biased("database" if "database" in str(system) else system, scheme, "mc", 10)
    )
    return [
        cell(independent / per_chain(biased(system, scheme, points, power)), x, better="higher")
        for power, x in zip(POWERS, theirs, strict=True)
    ]


SIZES = [f"2^{power}" for power in POWERS]


def table_vii() -> Rows:
    yield ["biasing", "points", *SIZES]
    for (scheme, points), theirs in published.LDT_VII.items():
        yield [scheme, points, *reductions("one type", scheme, points, theirs)]


def table_viii() -> Rows:
    yield ["components", "epsilon", "true value", "estimate", "V, balanced", "V, inverse"]
    for count, (epsilon, value, *variances) in published.LDT_VIII.items():
        results = [biased(count, scheme, "mc", 10) for scheme in ("balanced", "inverse")]
        exact = rs.catalog.hrms((count,) * 3, epsilon).exact
        row = [
            str(count),
            f"{epsilon:g}",
            f"{exact:.3g}",
            cell(results[0].value, value, better=None),
        ]
        yield row + [cell(per_chain(r), v) for r, v in zip(results, variances, strict=True)]


def table_ix() -> Rows:
    yield ["components", "biasing", "points", *SIZES]
    for (count, scheme, points), theirs in published.LDT_IX.items():
        yield [str(count), scheme, points, *reductions(count, scheme, points, theirs)]


def table_x() -> Rows:
    yield ["biasing", "points", *SIZES]
    for (scheme, points), theirs in published.LDT_X.items():
        ours = (biased(12, scheme, points, power).value for power in POWERS)
        yield [scheme, points, *map(partial(cell, better=None), ours, theirs)]


def table_xi() -> Rows:
    yield ["biasing", "points", *SIZES]
    for (scheme, points), theirs in published.LDT_XI.items():
        yield [scheme, points, *reductions("database", scheme, points, theirs)]
        if points == "sobol":
            lumped = reductions("database by score", scheme, points, theirs)
            yield [scheme, "sobol, sorted by the score alone", *lumped]


def error_at(result: rs.Result, chains: float) -> float:
    """The relative error of one Monte Carlo run with that many chains."""
    return math.sqrt(per_chain(result) / chains) / result.value


def table_gk1() -> Rows:
    yield ["mu1", "level", "method", "true value", "estimate", "relative error"]
    for (mu1, level, name), (value, error) in published.GK_1.items():
        problem = rs.catalog.tandem(mu1, 2, level, "h1")
        method, n, chains = rs.FixedEffort(problem.levels), 2**14, 1e6
        if name == "fixed splitting":
            factors = [2] + [4] * (len(problem.levels) - 1)
            method, n, chains = rs.FixedSplitting(problem.levels, factors, "resplit"), 2**16, 5e6
        result = run(problem, method, "mc", n, 60)
        ours = [cell(result.value, value, better=None), cell(error_at(result, chains), error)]
        yield [f"{mu1:.3g}", str(level), name, f"{problem.exact:.3g}", *ours]


def table_gk2() -> Rows:
    yield ["method", "true value", "estimate", "relative error"]
    problem = rs.catalog.flow_line()
    effort = [1.5] + [1.0] * len(problem.levels)
    for name, (value, error) in published.GK_2.items():
        if name == "importance sampling":
            yield [name, f"{problem.exact:.3g}", f"not run ({value:g})", f"not run ({error:g})"]
            continue
        if name == "no splitting":
            # The paper gives no count for this row; its own relative error implies one.
            result, chains = run(problem, rs.Direct(), "mc", 2**20, 60), 1 / (value * error**2)
        else:
            method = rs.FixedEffort(problem.levels, None, name.split()[0], effort)
            result, chains = run(problem, method, "mc", 2**13, 200), 1e6 * np.mean(effort)
        ours = [cell(result.value, value, better=None), cell(error_at(result, chains), error)]
        yield [name, f"{problem.exact:.3g}", *ours]


@cache
def queue(points: str, power: int) -> rs.HittingTime:
    method = rs.Direct(biasing=rs.Rates(lambda x: [4.0, 1.0]))
    count = max(round((800 if power <= 14 else 100) * settings.effort), 8)
    options = {"points": QUEUE_POINTS[points], "backend": settings.backend, "seed": 1}
    return rs.hitting_time(rs.catalog.mm1(), method, n=2**power, replications=count, **options)


def deviation_of_100(law: rs.HittingTime) -> float:
    """The relative standard error that 100 replications would give."""
    count = len(law.cycle_estimates) + law.probability.replications
    return law.relative_error * math.sqrt(count / 100)


def table_nt1() -> Rows:
    yield ["points", "q", "exponential", "convolution", "variance"]
    for points, (variances, _) in published.NT.items():
        law = queue(points, 14)
        for q, theirs in zip((0.1, 0.5, 0.9), variances, strict=True):
            both = [law.quantile(q, name) for name in ("exponential", "convolution")]
            ours = (both[0] * deviation_of_100(law)) ** 2
            yield [points, str(q), *(f"{x:,.0f}" for x in both), cell(ours, theirs)]


def table_nt2() -> Rows:
    yield ["points", "exponent of n"]
    powers = range(6, 20, 2)
    for points, (_, theirs) in published.NT.items():
        deviations = [deviation_of_100(queue(points, power)) for power in powers]
        yield [points, f"{np.polyfit(powers, np.log2(deviations), 1)[0]:.2f} ({theirs:.2f})"]


STAGES = [(f"m = {m}", m, 14) for m in (7, 14, 21)]
TABLES: dict[str, tuple[str, Callable[[], Rows]]] = {
    "I": ("`ou`, Monte Carlo", partial(splitting_table, published.LDT_I, "ou", by_size(14))),
    "II": ("`ou`, classical RQMC", partial(splitting_table, published.LDT_II, "ou", by_size(14))),
    "III": ("`ou`, array-RQMC", partial(splitting_table, published.LDT_III, "ou", by_size(14))),
    "IV": ("`ou`, by number of stages", partial(splitting_table, published.LDT_IV, "ou", STAGES)),
    "V": ("`tandem` with h2", partial(splitting_table, published.LDT_V, "tandem", by_size("h2"))),
    "VI": ("`tandem` with h3", partial(splitting_table, published.LDT_VI, "tandem", by_size("h3"))),
    "VII": ("`hrms`, ten components, variance reduction", table_vii),
    "VIII": ("`hrms`, three types, Monte Carlo", table_viii),
    "IX": ("`hrms`, three types, variance reduction", table_ix),
    "X": ("`hrms`, 12 of each type, estimates of 1.39e-7", table_x),
    "XI": ("`database`, variance reduction", table_xi),
    "GK1": ("`tandem` with h1", table_gk1),
    "GK2": ("`flow_line`", table_gk2),
    "NT1": ("`mm1`, quantiles of the hitting time", table_nt1),
    "NT2": ("`mm1`, rate of the standard deviation", table_nt2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=" ".join(TABLES))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the replications")
    parser.add_argument("--backend", default="auto")
    parser.parse_args(namespace=settings)
    if unknown := set(settings.tables) - set(TABLES):
        parser.error(f"no table {', '.join(unknown)}; choose from {' '.join(TABLES)}")
    for name in settings.tables or TABLES:
        title, table = TABLES[name]
        paper, number = (name[:2], name[2:]) if name[:2] in ("GK", "NT") else ("LDT", name)
        print(f"### {paper} table {number}: {title}\n")
        for i, row in enumerate(table()):
            print(
                "| " + " | ".join(row) + " |" + ("" if i else "\n" + "|---" * len(row) + "|"),
                flush=True,
            )
        print()


if __name__ == "__main__":
    main()
