"""The `raresim` command."""

import logging
import signal
import sys
from collections.abc import Sequence
from typing import Any

import typer

from gpu_raresim._cli.listing import list_problems
from gpu_raresim._cli.run import run
from gpu_raresim._cli.study import report, study
from gpu_raresim._errors import RaresimError
from gpu_raresim._installation import version

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpu-raresim {version()}")
        raise typer.Exit


@app.callback()
def _options(
    _: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Rare-event probabilities of Markov chains, by splitting and array-RQMC."""


app.command()(run)
app.command("list")(list_problems)
app.command()(study)
app.command()(report)


class _ToStderr(logging.Handler):
    """Looks the stream up each time, since a progress bar swaps it for one that draws around it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _terminate(number: int, _: Any) -> None:
    # Unwinding stops local workers; and in a container, process 1 ignores an unhandled SIGTERM.
    raise SystemExit(128 + number)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit: with 2 for bad input, and with 1 if storage fails."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("gpu_raresim"), _ToStderr()
    log.addHandler(handler)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        app(arguments, prog_name="raresim")
    except RaresimError as error:
        print(f"raresim: {error}", file=sys.stderr)
        sys.exit(1 if type(error) is RaresimError else 2)
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(handler)
