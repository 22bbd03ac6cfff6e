"""The `podstep` command."""

import sys
from importlib.util import find_spec

from podstep_builder.extras import missing_extra


def main() -> None:
    """Run the command line, and exit with its status."""
    if find_spec("typer") is None or find_spec("rich") is None:
        with_torch = '(in a clone, ".[builder]" also brings torch, for --paper)'
        print(missing_extra("The podstep command", "typer"), with_torch, file=sys.stderr)
        sys.exit(2)
    from podstep_builder.cli.commands import app

    app(prog_name="podstep")
