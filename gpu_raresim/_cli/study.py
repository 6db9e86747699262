"""`raresim study` and `raresim report`."""

import dataclasses
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from gpu_raresim import _studies
from gpu_raresim._cli import options
from gpu_raresim._cli.options import count, text
from gpu_raresim._cli.progress import show_progress
from gpu_raresim._errors import InputError


def study(
    spec: Annotated[Path, typer.Argument(help="A TOML file that describes the study.")],
    out: Annotated[
        Path | None, text("DIR", "Keep finished tasks here, and resume from it.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the spec; count the tasks and the memory.")
    ] = False,
    n: Annotated[
        str | None, text("SIZES", "Instead of the spec's: 2^10..2^20 or 2^10,2^12.", "--n", "-n")
    ] = None,
    replications: Annotated[str | None, text("COUNT", "Instead of the spec's.")] = None,
    seed: Annotated[str | None, text("INTEGER", "Instead of the spec's.")] = None,
    backend: options.Backend = None,
    threads: options.Threads = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    shard: Annotated[str | None, text("I/N", "Run the I-th of N parts, for a job array.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run or resume a convergence study."""
    if out is None and not dry_run:
        raise InputError("A study needs a folder for its results: add --out DIR.")
    try:
        with redirect_stdout(sys.stderr), show_progress(in_logs=True) as progress:
            result = _studies.study(
                spec,
                n=n,
                replications=replications,
                seed=count("seed", seed, 0, 2**64 - 1),
                backend=backend,
                out=out,
                client=scheduler,
                workers=workers,
                shard=shard,
                threads=threads,
                device=device,
                progress=progress,
                dry_run=dry_run,
            )
    except (KeyboardInterrupt, SystemExit):
        print("Stopped. Finished tasks are kept: run the same command to go on.", file=sys.stderr)
        raise
    if as_json:
        print(json.dumps(dataclasses.asdict(result) if dry_run else result.to_dict()))
    else:
        print(result)


def report(
    folder: Annotated[Path, typer.Argument(help="The folder that `raresim study --out` wrote.")],
) -> None:
    """Write a study's tables, its figures and one HTML page into its folder."""
    result = _studies.Study.load(folder)
    result.save(folder)
    print(result, flush=True)
    print(f"\nWrote {result.report(folder)} and the figures beside it.")
