"""Log-log figures of a study, with fitted slopes."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpu_raresim._studies.rates import Fit
from gpu_raresim._studies.series import Point, Series

# Okabe and Ito's colours, which colour-blind readers tell apart; the markers serve in print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
SIZE = (5.5, 3.8)


def draw_variance(ax: Any, all_series: Sequence[Series]) -> None:
    fits = [series.variance_fit for series in all_series]
    _draw(ax, all_series, lambda point: point.log_variance, fits, "Variance of one replication")


def draw_efficiency(ax: Any, all_series: Sequence[Series]) -> None:
    fits = [series.efficiency_fit for series in all_series]
    label = r"Efficiency, 1 / (variance $\times$ chain-steps)"
    _draw(ax, all_series, lambda point: -point.log_work_variance, fits, label)


def _draw(
    ax: Any,
    all_series: Sequence[Series],
    log_of: Callable[[Point], float],
    fits: Sequence[Fit | None],
    label: str,
) -> None:
    shown = [[x for x in series.points if math.isfinite(log_of(x))] for series in all_series]
    offset, label = rescale([log_of(point) for points in shown for point in points], label)
    one_method = len({series.method for series in all_series}) == 1
    handles, names = [], []
    for k, (series, points, fit) in enumerate(zip(all_series, shown, fits, strict=True)):
        colour, sizes = COLOURS[k % len(COLOURS)], np.array([point.n for point in points])
        values = np.exp(np.array([log_of(point) for point in points]) - offset)
        handles += ax.plot(sizes, values, _MARKERS[k % len(_MARKERS)], color=colour, markersize=4.5)
        name = series.point_set if one_method else f"{series.method}, {series.point_set}"
        if fit is not None:
            line = np.exp(fit.intercept + fit.slope * np.log(sizes) - offset)
            ax.plot(sizes, line, color=colour, linewidth=1)
            slope = f"{fit.slope:z.2f} \u00b1 {fit.high - fit.slope:.2f}".replace("-", "\u2212")
            name += f": slope {slope}"
        names.append(name if points else f"{name}: no variance to show")
    if any(shown):
        ax.set_xscale("log", base=2)
        ax.set_yscale("log")
        # Over several decades, minor ticks only clutter.
        if np.ptp(np.log10(ax.get_ylim())) > 2.5:
            ax.minorticks_off()
    ax.set(xlabel="Chains per replication, $n$", ylabel=label)
    ax.grid(color="0.9", linewidth=0.6)
    problem = all_series[0].problem
    ax.set_title(
        f"{problem} / {all_series[0].method}" if one_method else problem,
        fontsize="medium",
        parse_math=False,
    )
    _add_legend(ax, handles, names)


def _add_legend(ax: Any, handles: list[Any], names: list[str]) -> None:
    # A large legend would hide the data.
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17)}
    place = below if len(names) > 4 or max(map(len, names)) > 40 else {}
    legend = ax.legend(handles, ["."] * len(names), fontsize="small", **place)
    # Labels are text: Matplotlib would read $ as mathematics, and drop one that starts with _.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def rescale(logs: Sequence[float], label: str) -> tuple[float, str]:
    """The log of a power of ten that brings values into the range of floats, and their label."""
    if not len(logs) or max(map(abs, logs)) < 600:
        return 0.0, label
    power = round((max(logs) + min(logs)) / 2 / math.log(10))
    return power * math.log(10), f"{label} / $10^{{{power}}}$"


def encode(figure: Any, *kinds: str) -> Iterator[bytes]:
    """A figure, cropped to its content, as the bytes of a file of each kind."""
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    content_box = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer()).padded(0.1)
    for kind in kinds:
        file = io.BytesIO()
        # Journals refuse Type 3 fonts, Matplotlib's default.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(file, format=kind, dpi=300, bbox_inches=content_box)
        yield file.getvalue()
