"""The options of `raresim run`."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from gpu_raresim._backends import compiling_ahead
from gpu_raresim._cli import options


def register(commands: Any) -> None:
    parser = options.add_command(commands, "run", _run)
    parser.option("problem", "PROBLEM", "from `raresim list`, model.py:name, or a model file")
    parser.option("--set", "KEY=VALUE", "a parameter of the problem; repeatable", action="append")
    parser.option("--property", "TEXT", "for a model file: such as 'P=? [ F<=9 x>5 ]', or a name")
    parser.option("--properties", "FILE", "for a model file: a file of properties")
    parser.option("--molecules-per-unit", "NUMBER", "for SBML: of a unit of amount; or units")
    parser.option("-n --n", "COUNT", "chains per replication: 65536, 2^16 or 1e6")
    parser.option("--replications", "COUNT", "independent estimates, which give the interval")
    parser.option("--rtol", "SHARE", "go on until the interval is this narrow", type=options.number)
    parser.option("--time-budget", "SECONDS", "start no more work after this", type=options.number)
    parser.option("--call-budget", "COUNT", "for a black box: the most calls of its functions")
    parser.option("--seed", "INTEGER", "by default one is drawn, and printed")
    parser.option("--checkpoint", "DIR", "keep the work here as it goes, and resume from it")
    parser.option("--method", "NAME", "such as Restart, or 'FixedEffort(truncation=none)'")
    parser.option("--levels", "LIST", "such as 1,2,3; or their number; or paper")
    parser.option("--biasing", "NAME", "such as inverse, or 'balanced(rho=0.8)'")
    parser.option("--points", "NAME", "such as mc, lattice, or 'sobol(sort=batch)'")
    parser.add_argument(
        "--hitting-time", action="store_true", help="estimate the time to the target instead"
    )
    parser.option(
        "--sweep", "KEY=VALUES", "[1,2,4], 2:4:30 or 1e-6:1e-3:10:log; repeatable", action="append"
    )
    parser.option(
        "--sensitivities", "KEYS", "derivatives by these, or by all floats", nargs="?", const=""
    )
    parser.option("--plot", "FILE", "draw the result: PDF, PNG or SVG", type=Path)
    options.add_shared(parser)


def _run(given: argparse.Namespace) -> None:
    """Estimate one problem."""
    elsewhere = given.scheduler or given.workers
    with nullcontext() if elsewhere else compiling_ahead(given.backend or "auto"):
        from gpu_raresim._cli import job

        job.run(given)
