"""The results of a study, computed from its stored tasks alone."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpu_raresim._methods import Replication
from gpu_raresim._methods.replication import finite_or_none
from gpu_raresim._results import Summary
from gpu_raresim._results.diagnostics import diagnose
from gpu_raresim._results.levels import level_statistics
from gpu_raresim._studies import tables
from gpu_raresim._studies.rates import fit_rate
from gpu_raresim._studies.series import Point, Series
from gpu_raresim._studies.store import FORMAT_VERSION, Store, write_atomically


class Collection:
    """The replications found so far, by cell and number, each with the task that it came in."""

    def __init__(self, keys: Iterable[str], wanted: int) -> None:
        self.keys = set(keys)
        self.replications: dict[str, dict[int, tuple[Replication, dict[str, Any]]]] = {
            key: {} for key in self.keys
        }
        self._wanted = wanted

    def add(self, task: Mapping[str, Any]) -> None:
        about = {name: item for name, item in task.items() if name != "replications"}
        about["seconds"] /= len(task["replications"])
        for number, stored in enumerate(task["replications"], task["first"]):
            if number < self._wanted:
                self.replications[task["cell"]][number] = Replication.from_dict(stored), about

    def read(self, store: Store) -> None:
        for task in store.read_tasks(self.keys):
            self.add(task)
        if store.damaged:
            logging.getLogger("gpu_raresim").warning(
                f"Left out {len(store.damaged)} damaged task file(s), such as {store.damaged[0]}. "
                "Running the study computes them again."
            )

    def count(self) -> int:
        return sum(map(len, self.replications.values()))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of a convergence study. Printing it gives a table.

    Attributes:
        title: The study's title.
        missing: How many replications are still to be run, as after one shard.
    """

    title: str
    missing: int
    _series: tuple[Series, ...]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Study":
        """Read the study in a folder, as far as it has got. This runs no model."""
        store = Store(folder)
        index = store.read_index()
        collection = Collection((cell["key"] for cell in index["cells"]), index["replications"])
        collection.read(store)
        return assemble(index, collection)

    @property
    def records(self) -> list[dict[str, Any]]:
        """One flat dict for each cell that has results, as `pandas.DataFrame` takes them."""
        return [record for series in self._series for record in series.records()]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite becomes None."""
        records = [
            {key: finite_or_none(x) if isinstance(x, float) else x for key, x in record.items()}
            for record in self.records
        ]
        about = {"format_version": FORMAT_VERSION, "title": self.title, "missing": self.missing}
        return {**about, "records": records}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write results.csv and results.json."""
        content = self.to_dict()
        write_atomically(Path(folder, "results.csv"), tables.as_csv(content["records"]))
        write_atomically(Path(folder, "results.json"), tables.as_json(content))

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, whose path is returned, and the figures. Needs the `plot` extra."""
        from gpu_raresim._studies.report import write_report

        return write_report(self.title, self._series, self.missing, Path(folder))

    def __repr__(self) -> str:
        return tables.as_text(self.title, self._series, self.missing)


def assemble(index: Mapping[str, Any], collection: Collection) -> Study:
    """The study that `index` lists, from the replications at hand."""
    groups: dict[tuple[str, str, str], list[Point]] = {}
    baselines = {}
    for cell in index["cells"]:
        if found := collection.replications[cell["key"]]:
            point = _point(cell, [found[number] for number in sorted(found)])
            groups.setdefault((cell["problem"], cell["method"], cell["points"]), []).append(point)
            if cell["is_mc"]:
                baselines[cell["problem"], cell["method"], cell["n"]] = point.log_variance
    series = []
    for labels, points in groups.items():
        mc = [baselines.get((*labels[:2], point.n), math.nan) for point in points]
        noisy = [point for point in points if math.isfinite(point.log_variance)]
        sizes, samples = [x.n for x in noisy], [x.summary.scaled for x in noisy]
        variance = fit_rate(sizes, [x.log_variance for x in noisy], samples)
        efficiency = fit_rate(sizes, [-x.log_work_variance for x in noisy], samples)
        series.append(Series(*labels, tuple(points), tuple(mc), variance, efficiency))
    missing = len(collection.keys) * index["replications"] - collection.count()
    return Study(index["title"], missing, tuple(series))


def _point(cell: Mapping[str, Any], found: list[tuple[Replication, dict[str, Any]]]) -> Point:
    replications, tasks = zip(*found, strict=True)
    backends, first = sorted({task["backend"] for task in tasks}), tasks[0]
    warnings = list(dict.fromkeys(note for task in tasks for note in task["notes"]))
    if len(backends) > 1:
        warnings.append("The times mix several backends. Name one in the spec to compare times.")
    if any(task["method"] != first["method"] for task in tasks):
        warnings.append(
            "Pilots on different machines made different choices, so the variance is an average "
            "over them. Give the method and its levels in the spec."
        )
    elif first["simulated"]:
        levels = level_statistics(replications, None)  # type: ignore[arg-type]
        warnings += diagnose(
            replications, levels, cell["n"], weighted=first["weighted"], array=first["array"]
        )
    return Point(
        n=cell["n"],
        summary=Summary.of(replications),
        exact=cell["exact"],
        steps=float(np.mean([replication.steps for replication in replications])),
        seconds=float(np.mean([task["seconds"] for task in tasks])),
        backend="+".join(backends),
        seed=cell["seed"],
        warnings=tuple(warnings),
    )
