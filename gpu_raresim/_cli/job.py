"""The job that `raresim run` describes, from its options to its printed result."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from gpu_raresim import _checks
from gpu_raresim._cli import families, options
from gpu_raresim._cli.progress import show_progress
from gpu_raresim._cluster import cluster
from gpu_raresim._errors import InputError, RaresimError
from gpu_raresim._files import write_atomically
from gpu_raresim._installation import optional
from gpu_raresim._questions import estimate, hitting_time, sample_paths
from gpu_raresim._questions.dividing import has_paths
from gpu_raresim._results import Result
from gpu_raresim._specs import choices, notation
from gpu_raresim._specs.model_files import ModelFiles

_PATHS = 6


def run(given: argparse.Namespace) -> None:
    files = ModelFiles()
    # Whatever a model prints must stay out of the result.
    with _telling_if_stopped(given), redirect_stdout(sys.stderr):
        if is_family := given.sweep or given.sensitivities is not None:
            problem, ask = families.job(given, _entry(given), files)
        else:
            problem = choices.build_problem(_entry(given), files)
            ask = partial(estimate, problem)
        method = _method(given.method, given.levels, given.biasing)
        arguments = {
            "method": choices.build_method(method, problem, files),
            "points": choices.build_points(given.points, files),
            "n": options.count("n", given.n),
            "replications": options.count("replications", given.replications),
            "seed": options.seed(given.seed),
            "backend": given.backend or "auto",
            **{name: getattr(given, name) for name in ("threads", "device")},
        }
        if given.plot:
            _check_plot(given.plot)
        is_time = given.hitting_time
        result = _time(problem, arguments, given) if is_time else _value(ask, arguments, given)
    if given.json:
        print(json.dumps(result.to_dict()))
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    else:
        print(result, flush=True)
        if not (is_time or given.sweep) and (exact := getattr(problem, "exact", None)) is not None:
            print(f"exact     {exact:.8g}")
    if given.plot:
        with redirect_stdout(sys.stderr):
            _draw(result, [] if is_family else _paths(problem, result, arguments), given.plot)


@contextmanager
def _telling_if_stopped(given: argparse.Namespace) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        known = "" if hasattr(stop, "result") else " No estimate was ready yet."
        advice = "With --checkpoint DIR, a job can be resumed." * (not given.hitting_time)
        if given.checkpoint:
            advice = "Run the same command to go on from the checkpoint."
        print(f"Stopped.{known} {advice}".strip(), file=sys.stderr)
        options.print_so_far(stop, as_json=given.json)
        raise
    except RaresimError as failure:  # as when the checkpoint's disk is full
        options.print_so_far(failure, as_json=given.json)
        raise


def _entry(given: argparse.Namespace) -> dict[str, Any]:
    table, parameters = choices.as_table(given.problem), _parameters(given.set or [])
    names = "property", "properties", "molecules_per_unit"
    asked = {name: x for name in names if (x := getattr(given, name)) is not None}
    if choices.names_model_file(table | asked):
        if given.hitting_time:
            raise InputError("--hitting-time needs cycles, and a property has none; leave it out.")
        return table | asked | {"constants": parameters}
    for name in asked:
        option = name.replace("_", "-")
        raise InputError(f"--{option} is for a PRISM, JANI or SBML file; leave it out.")
    if "name" in parameters:
        raise InputError("--set gives name a second time; give it once.")
    return table | parameters


def _value(ask: Callable[..., Result], arguments: dict[str, Any], given: argparse.Namespace) -> Any:
    limits = {"rtol": given.rtol, "time_budget": given.time_budget, "checkpoint": given.checkpoint}
    limits["call_budget"] = options.count("call_budget", given.call_budget)
    with (
        cluster(given.scheduler, given.workers, arguments["backend"]) as client,
        show_progress(in_logs=False, in_rounds=given.rtol is not None) as progress,
    ):
        return ask(**arguments, **limits, client=client, progress=progress)


def _time(problem: Any, arguments: dict[str, Any], given: argparse.Namespace) -> Any:
    for name in ("rtol", "time_budget", "call_budget", "checkpoint", "scheduler", "workers"):
        if getattr(given, name) is not None:
            raise InputError(f"--hitting-time takes no --{name.replace('_', '-')}; leave it out.")
    with show_progress(in_logs=False) as progress:
        return hitting_time(problem, **arguments, progress=progress)


def _parameters(settings: list[str]) -> dict[str, Any]:
    parameters = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or not value:
            raise InputError(f"--set takes KEY=VALUE, such as --set level=6; got {setting!r}.")
        if key in parameters:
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
        table["levels"] = [levels] if isinstance(notation.value(levels), float) else levels
    if biasing is not None:
        table["biasing"] = biasing
    return table


def _check_plot(path: Path) -> None:
    _checks.one_of("The ending of --plot", path.suffix.lower(), (".pdf", ".png", ".svg"))
    optional("matplotlib", "plot")


def _paths(problem: Any, result: Any, arguments: dict[str, Any]) -> list[Any]:
    """A few paths to the target, if there is one. A figure is still of use without them."""
    if not (isinstance(result, Result) and has_paths(problem) and result.log_value > -math.inf):
        return []
    place = {name: arguments[name] for name in ("backend", "threads", "device")}
    try:
        with show_progress(in_logs=False):
            return sample_paths(problem, _PATHS, result.method, seed=result.seed, **place)
    except RaresimError as error:
        print(f"The figure shows no paths: {error}", file=sys.stderr)
        return []


def _draw(result: Any, paths: list[Any], path: Path) -> None:
    from matplotlib.figure import Figure

    from gpu_raresim import plot
    from gpu_raresim._studies import figures

    figure = plot.overview(result, paths, figure=Figure())
    write_atomically(path, *figures.encode(figure, path.suffix.lower()[1:]))
