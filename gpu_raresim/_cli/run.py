"""`raresim run`."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from gpu_raresim import _checks
from gpu_raresim._cli import options
from gpu_raresim._cli.options import count, text
from gpu_raresim._cli.progress import show_progress
from gpu_raresim._cluster import cluster
from gpu_raresim._errors import InputError
from gpu_raresim._estimate import estimate
from gpu_raresim._installation import optional
from gpu_raresim._model import Hitting, Problem
from gpu_raresim._studies import choices, figures, notation
from gpu_raresim._studies.model_files import ModelFiles
from gpu_raresim._studies.store import write_atomically


def run(
    problem: Annotated[str, typer.Argument(help="A name from `raresim list`, or model.py:name.")],
    settings: Annotated[
        list[str] | None, text("KEY=VALUE", "A parameter of the problem; repeatable.", "--set")
    ] = None,
    n: Annotated[
        str | None, text("COUNT", "Chains per replication: 65536, 2^16, 1e6.", "--n", "-n")
    ] = None,
    replications: Annotated[str | None, text("COUNT", "Independent estimates.")] = None,
    rtol: Annotated[float | None, text("SHARE", "Go on until the interval is this narrow.")] = None,
    time_budget: Annotated[float | None, text("SECONDS", "Start no more work after this.")] = None,
    seed: Annotated[str | None, text("INTEGER", "By default one is drawn, and printed.")] = None,
    method: Annotated[
        str | None, text("NAME", "Such as Restart or 'FixedEffort(truncation=none)'.")
    ] = None,
    levels: Annotated[str | None, text("LIST", "Such as 1,2,3; or a count; or paper.")] = None,
    biasing: Annotated[str | None, text("NAME", "Such as inverse or 'balanced(rho=0.8)'.")] = None,
    points: Annotated[
        str | None, text("NAME", "Such as mc, lattice or 'sobol(sort=batch)'.")
    ] = None,
    backend: options.Backend = None,
    threads: options.Threads = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    plot: Annotated[Path | None, text("FILE", "Draw the levels to a PDF, PNG or SVG file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Estimate one problem."""
    files, backend = ModelFiles(), backend or "auto"
    # Whatever a model prints must stay out of the result.
    with redirect_stdout(sys.stderr):
        built = choices.build_problem(
            choices.as_table(problem) | _parameters(settings or []), files
        )
        arguments: dict[str, Any] = {
            "method": choices.build_method(_method(method, levels, biasing), built, files),
            "points": choices.build_points(points, files),
            "n": count("n", n),
            "replications": count("replications", replications),
            "seed": count("seed", seed, 0, 2**64 - 1),
            "rtol": rtol,
            "time_budget": time_budget,
            "backend": backend,
            "threads": threads,
            "device": device,
        }
        if plot:
            _check_plot(plot, built)
        with cluster(scheduler, workers, backend) as client, show_progress(in_logs=False) as bar:
            result = estimate(built, **arguments, client=client, progress=bar)
    if as_json:
        print(json.dumps(result.to_dict()))
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    else:
        print(result, flush=True)
        if (exact := getattr(built, "exact", None)) is not None:
            print(f"exact     {exact:.8g}")
    if plot:
        _draw(result, plot)


def _parameters(settings: list[str]) -> dict[str, Any]:
    parameters = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or not value:
            raise InputError(f"--set takes KEY=VALUE, such as --set level=6; got {setting!r}.")
        if key in parameters or key == "name":
            raise InputError(f"--set gives {key} a second time; give it once.")
        parameters[key] = value
    return parameters


def _method(method: str | None, levels: str | None, biasing: str | None) -> dict[str, Any]:
    table = choices.as_table(method or ("FixedEffort" if levels else "Direct" if biasing else None))
    for key, given in [("levels", levels), ("biasing", biasing)]:
        if given is not None and key in table:
            raise InputError(f"Both --method and --{key} give {key}; give it once.")
    if levels is not None:
        # A whole number is a count, but 2.5 can only be one level.
        value = notation.value(levels)
        table["levels"] = [value] if isinstance(value, float) else value
    if biasing is not None:
        table["biasing"] = biasing
    return table


def _check_plot(path: Path, problem: Problem) -> None:
    _checks.one_of("The ending of --plot", path.suffix.lower(), (".pdf", ".png", ".svg"))
    if not isinstance(problem, Hitting):
        raise InputError("--plot draws levels, and an rs.Expectation has none; leave it out.")
    optional("matplotlib", "plot")


def _draw(result: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from gpu_raresim import plot

    figure = Figure(figures.SIZE)
    plot.levels(result, ax=figure.subplots())
    write_atomically(path, figures.encode(figure, path.suffix.lower()[1:]))
