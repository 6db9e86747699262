"""`raresim list`."""

import argparse
import inspect
import textwrap

from gpu_raresim._specs import notation


def list_problems(_: argparse.Namespace) -> None:
    """List the catalog's problems, the methods and the point sets."""
    from gpu_raresim import catalog
    from gpu_raresim._specs import choices

    margin = max(map(len, catalog.__all__)) + 2

    def show(heading: str, text: str) -> None:
        print(
            textwrap.fill(
                text, 100, initial_indent=heading.ljust(margin), subsequent_indent=" " * margin
            )
        )

    for name in catalog.__all__:
        function = getattr(catalog, name)
        show(name, (inspect.getdoc(function) or "").partition("\n")[0])
        parameters = inspect.signature(function).parameters.values()
        show(
            "",
            " ".join(f"{p.name}={notation.spell(p.default).replace(' ', '')}" for p in parameters),
        )
    print()
    show("methods", ", ".join(choices.METHODS))
    show("biasing", ", ".join(choices.BIASINGS))
    show("points", ", ".join(choices.POINTS))
