"""Options that several commands share."""

from typing import Annotated, Any

import typer

from gpu_raresim._studies import notation


def text(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def count(name: str, given: str | None, low: int = 1, high: int = 2**62) -> int | None:
    return None if given is None else notation.count(name, given, low, high)


Backend = Annotated[str | None, text("NAME", "cuda, cpu, numpy, or auto for the first that works.")]
Threads = Annotated[int | None, text("K", "Threads of the cpu backend; by default, every core.")]
Device = Annotated[int | None, text("K", "The GPU of the cuda backend.")]
Scheduler = Annotated[str | None, text("ADDRESS", "Run on this Dask scheduler's workers.")]
Workers = Annotated[int | None, text("K", "Run on K local processes, at most one per GPU.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
