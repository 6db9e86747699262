"""A study's results as text, CSV and JSON."""

import csv
import io
import json
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from gpu_raresim._results.describe import magnitude
from gpu_raresim._studies.series import Series, exp, spell_size

HEADINGS = ("n", "reps", "mean", "95% +/-", "error", "variance", "V", "W", "reduction", "seconds")
LEGEND = (
    "The interval, and the error against the true value, are relative. Variance and seconds are "
    "those of one replication; V is n times the variance, and W its chain-steps times the "
    "variance. The reduction is the variance under Monte Carlo over this one."
)


def rows(series: Series) -> list[list[str]]:
    """The cells under HEADINGS."""
    table = []
    for point, record in zip(series.points, series.records(), strict=True):
        logs = point.log_variance, point.log_variance + math.log(point.n), point.log_work_variance
        table.append(
            [
                spell_size(point.n),
                str(point.replications),
                magnitude(record["mean"], record["log_mean"], 7),
                _percent(point.summary.relative_half_width),
                _percent(record["error"] / abs(point.exact or math.nan), "+"),
                *("-" if math.isnan(log) else magnitude(exp(log), log, 3) for log in logs),
                _number(record["reduction"], ",.0f" if 100 <= record["reduction"] < 1e6 else ".3g"),
                _number(point.seconds, ".3g"),
            ]
        )
    return table


def _number(value: float, style: str, unit: str = "") -> str:
    return "-" if math.isnan(value) else f"{value:{style}}{unit}"


def _percent(share: float, sign: str = "") -> str:
    return _number(100 * share, sign + (".0f" if 0.1 <= abs(share) < 1e3 else ".2g"), "%")


def rate_line(series: Series) -> str:
    if (fit := series.variance_fit) is None:
        return "No slope: it needs a variance above 0 at two sizes."
    return f"Variance slope {fit.slope:.2f}, 95% interval [{fit.low:.2f}, {fit.high:.2f}]."


def missing_line(missing: int) -> str:
    return (
        f"Incomplete: {missing:,} replications are missing. Run the study again, or copy the "
        "other shards' folders into this one."
    )


def as_text(title: str, all_series: Sequence[Series], missing: int) -> str:
    tables = [[list(HEADINGS), *rows(series)] for series in all_series]
    columns = zip(*(row for table in tables for row in table), strict=True)
    widths = [max(map(len, column)) for column in columns]
    blocks = [title]
    for series, table in zip(all_series, tables, strict=True):
        lines = [f"{series.problem} / {series.method} / {series.point_set}"]
        lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in table]
        for note in [rate_line(series), *series.warnings()]:
            lines.append(textwrap.fill(note, 100, initial_indent="  ", subsequent_indent="    "))
        blocks.append("\n".join(lines))
    notes = [LEGEND] * bool(tables) + [missing_line(missing)] * bool(missing)
    return "\n\n".join(blocks + [textwrap.fill(note, 100) for note in notes])


def as_csv(records: Sequence[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(list(record) for record in records[:1])
    writer.writerows(map(_inert, record.values()) for record in records)
    content = text.getvalue()
    # Without the mark, Excel reads the file in a legacy code page.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=1, allow_nan=False).encode() + b"\n"
