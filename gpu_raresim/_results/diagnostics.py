"""Reasons to distrust an estimate, in words that a user can act on."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._results.result import Level
from gpu_raresim._results.summary import Summary
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.doubt import Doubt

__all__ = ["ALL_EQUAL", "Doubt", "diagnose", "doubts", "is_skewed", "of_an_ensemble"]

FEW_SURVIVORS = 10
FEW_ANCESTORS = 50
FEW_REPLICATIONS = 8
_WIDEST = 0.5
_NARROW = 0.05
"""Skewed replications give so narrow an interval only if they are hundreds."""
_MOST_SPREAD = 0.4
"""With this relative deviation, the skew of a lognormal costs 32 replications 1% of their cover."""
_HEAVY, _FEWEST_IN_A_TAIL, _MOST_IN_A_TAIL = 0.65, 30, 60
"""The index of so many families is good to about 0.1."""
_HELP_THE_PILOTS = "Raise n, or give a score that rises towards the target."
_LEARN = "Raise n, or leave method=None so that the importance is learned."
Finding = tuple[str, str]
"""What was seen, and the remedy for a user who chose the method."""


def diagnose(
    replications: Sequence[Replication],
    levels: Sequence[Level],
    n: int,
    *,
    weighted: bool,
    array: bool,
    automatic: bool = False,
) -> list[str]:
    """All warnings.

    Args:
        weighted: There are likelihood ratios.
        array: The user chose array-RQMC, or its keys.
        automatic: Pilots chose the method, so its options are not the user's to change.
    """
    summary = Summary.of(replications)
    # A cap adds no bias, and any heavy weights that it leaves have warnings of their own. So it
    # is news only to one who chose the method.
    findings = [*(() if automatic else _capped(replications)), *_stalled(replications)]
    if not summary.scaled.any():
        findings.insert(0, _nothing_found(levels))
    else:
        findings += _few_survivors(levels, n)
        findings += _uneven(replications, summary, n, weighted)
    warnings: list[str] = [
        Doubt(f"{seen} {_HELP_THE_PILOTS if automatic else remedy}") for seen, remedy in findings
    ]
    is_certain = abs(summary.log_mean) <= 1e-12 and bool(levels)
    if summary.scaled.any() and len(replications) == 1:
        warnings.append(Doubt("One replication gives no interval. Use replications=10 or more."))
    elif summary.scaled.any() and len(replications) < FEW_REPLICATIONS and not is_certain:
        warnings.append(_TOO_FEW)
    elif summary.relative_half_width > _WIDEST and summary.scaled.min() * summary.scaled.max() >= 0:
        warnings.append(_TOO_WIDE)
    if len(replications) > 1 and summary.mean and not (np.ptp(summary.scaled) or is_certain):
        warnings.append(ALL_EQUAL)
    if array and not warnings:
        warnings += _no_gain(replications, summary, n)
    return warnings


_TOO_FEW = Doubt(
    f"Under {FEW_REPLICATIONS} replications cannot show whether their errors are near normal, as "
    "the interval assumes. Use more replications, or allow a larger time_budget."
)
_TOO_WIDE = Doubt(
    "The interval reaches over half of the value to each side, and so wide an interval is mostly "
    "too low. Raise n, or allow a larger time_budget."
)
_UNEVEN = Doubt(
    "The replications of the weighted ensemble differ widely, so most of them may miss a part of "
    "the answer, and the true value may lie above the interval. Raise n, or allow more time."
)
ALL_EQUAL = Doubt(
    "All replications are equal, so the interval has no width. The estimate may be exact, or an "
    "error too rare to show may be missing: confirm it with another n or method."
)


def of_an_ensemble(replications: Sequence[Replication], method: str, unproved: bool) -> list[Doubt]:
    """A weighted ensemble is the pilots' last check, so only its own evenness can vouch for it.

    Args:
        method: The name of the method that the pilots chose.
        unproved: Its trial had a fault.
    """
    summary = Summary.of(replications)
    has_one_sign = summary.mean and (summary.scaled * summary.mean >= 0).all()
    if method not in ("Supplemented", "WeightedEnsemble") or not has_one_sign:
        return []
    if is_skewed(replications):
        return [_UNEVEN] * (unproved or summary.relative_half_width > _NARROW)
    return [_UNEVEN] * (method == "Supplemented" and summary.relative_half_width > 2 * _NARROW)


def doubts(replications: Sequence[Replication], n: int, *, weighted: bool) -> list[str]:
    """What gives a reason to distrust the spread of replications that found something."""
    uneven = _uneven(replications, Summary.of(replications), n, weighted)
    return [seen for seen, _ in (*_capped(replications), *_stalled(replications), *uneven)]


def is_skewed(replications: Sequence[Replication]) -> bool:
    """Whether replications of one sign differ so much that their errors are far from normal."""
    values = Summary.of(replications).scaled
    values = values / abs(values).max()
    is_signed = values.min() < 0 < values.max()
    return bool(not is_signed and values.std() > _MOST_SPREAD * abs(values.mean()))


def _uneven(
    replications: Sequence[Replication], summary: Summary, n: int, weighted: bool
) -> Iterator[Finding]:
    if any(r.largest for r in replications):
        yield from _few_carriers(replications, summary, n, weighted)
    else:
        yield from _rare_payoffs(replications, summary)
    yield from _heavy_replications(summary)


def _place(level: Level) -> str:
    return "the target" if level.level is None else f"level {level.level:g}"


def _nothing_found(levels: Sequence[Level]) -> Finding:
    if not levels or levels[-1].survivors:
        return (
            "Every replication gave 0, which does not prove that the mean is 0.",
            "If the payoff is rarely nonzero, raise n, or leave method=None.",
        )
    return (
        f"No chain reached {_place(next(row for row in levels if not row.survivors))} in any "
        "replication, so 0 is only a lower bound. Check that the target can be reached.",
        "Then raise n, put levels closer together, or use a steeper importance function.",
    )


def _capped(replications: Sequence[Replication]) -> Iterator[Finding]:
    if capped := sum(r.capped > 0 for r in replications):
        yield (
            f"The cap on the number of chains was hit in {capped} of {len(replications)} "
            "replications, so weight was carried in place of copies. That adds variance but no "
            "bias.",
            "Use smaller splitting factors or a flatter importance function.",
        )


def _stalled(replications: Sequence[Replication]) -> Iterator[Finding]:
    if any(r.stalled for r in replications):
        yield (
            "Most chains never arrived while their number was held fixed: the importance function "
            "is too flat near the target, and kills those that approach it.",
            "Use a steeper one, or leave log_importance=None for a pilot to fit it.",
        )


def _few_survivors(levels: Sequence[Level], n: int) -> Iterator[Finding]:
    worst = min(levels, key=lambda row: row.survivors, default=None)
    if worst and worst.survivors < min(FEW_SURVIVORS, n / 4):
        yield (
            f"Few survivors: only {worst.survivors:.2g} chains per replication reached "
            f"{_place(worst)}, so the interval may be too narrow.",
            "Raise n, or add a level below.",
        )


def _few_carriers(
    replications: Sequence[Replication], summary: Summary, n: int, weighted: bool
) -> Iterator[Finding]:
    """Judge the shares that single chains, and single lineages, have in the whole estimate."""
    share = abs(summary.scaled) / abs(summary.scaled).sum()
    largest, concentration, coalescence = np.array(
        [(r.largest, r.concentration, r.coalescence) for r in replications]
    ).T
    squares, roots = share**2 @ concentration, n * len(replications)
    top = (share * largest).max()
    ancestors = 1 / (squares + share**2 @ coalescence)
    # Over a long way, lineages die out by chance alone. That is harmless if replications agree.
    uneven = len(share) < 10 or share.std() > 0.35 * share.mean()
    # Under a finite variance, no one weight keeps a fixed part of the lineages' sum of squares.
    if weighted and top**2 > 0.1 / ancestors and 1 / squares < roots / 20:
        yield (
            f"The weights have a heavy tail: one chain carries {100 * top:.2g}% of the estimate. "
            "Larger ones may not have shown yet, so the true value may lie well above the "
            "interval.",
            "Use another biasing, add rs.WeightWindows, or leave method=None.",
        )
    elif coalescence.any() and uneven and ancestors < min(FEW_ANCESTORS, roots / 20):
        yield (
            f"Few ancestors: about {ancestors:.0f} of the {roots:,} starting chains carry the "
            "estimate, so the score may miss a likely way to the target.",
            _LEARN,
        )
    elif (index := _tail_index(replications, share)) > _HEAVY:
        yield (
            f"The families of the starting chains have a heavy tail, of index {index:.2g}. Larger "
            "ones may not have shown yet, so the true value may lie above the interval.",
            _LEARN,
        )


def _tail_index(replications: Sequence[Replication], share: Floats) -> float:
    """Hill's (1975), of the largest families: from 1/2 on, their variance would be infinite.

    Unlike a moment, it is much the same in a run that has missed the few largest. Without enough
    families it is 0.
    """
    known = [(r.families, own) for r, own in zip(replications, share, strict=True) if r.families]
    if len(known) < max(len(replications) / 2, _FEWEST_IN_A_TAIL / 2):
        return 0.0
    sizes = np.sort([own * x for families, own in known for x in families])
    tail = sizes[-1 - min(2 * len(known), _MOST_IN_A_TAIL) :]
    return float(np.log(tail[1:] / tail[0]).mean()) if tail[0] else 0.0


def _rare_payoffs(replications: Sequence[Replication], summary: Summary) -> Iterator[Finding]:
    """Judge a plain mean by whether its sum of squares is itself well known."""
    values = summary.scaled / np.abs(summary.scaled).max()
    squares = values**2 * np.array([r.concentration for r in replications])
    if len(squares) >= 10 and squares.max() > 0.5 * squares.sum():
        yield (
            "The payoff has a heavy tail: one replication holds most of its sum of squares. Larger "
            "payoffs may not have shown yet.",
            "Raise n, or leave method=None so that the chains are steered.",
        )


def _heavy_replications(summary: Summary) -> Iterator[Finding]:
    scaled = summary.scaled / np.abs(summary.scaled).max()
    squares = (scaled - scaled.mean()) ** 2
    # With normal errors and 10 replications, this happens about once in 300 runs.
    if len(scaled) >= 10 and scaled.std() > 1e-9 and squares.max() > 0.72 * squares.sum():
        yield (
            "The replications have a heavy tail: one of them makes most of the variance, so the "
            "interval is unreliable.",
            _LEARN,
        )


def _no_gain(replications: Sequence[Replication], summary: Summary, n: int) -> Iterator[str]:
    """Compare with the variance that independent chains with these shares would have."""
    if n < 1024 or len(replications) < 10 or not summary.mean:
        return
    independent = np.mean([r.concentration + r.coalescence for r in replications]) - 1 / n
    observed = (summary.stderr / summary.mean) ** 2 * len(replications)
    if independent > 1e-9 / n and observed > 0.75 * independent:
        yield (
            "Array-RQMC shows no gain over Monte Carlo here; the interval still holds. Give a "
            'sort_key that forecasts the outcome, or use points="mc", which saves the sort.'
        )
