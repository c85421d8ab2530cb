"""The `ivtools` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

import ivtools
from ivtools.cli import report
from ivtools.cli.console import FAILED, INTERRUPTED, say, write
from ivtools.cli.report import with_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit code."""
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ivtools.IVWarning)
            warnings.showwarning = lambda text, *_, **__: say("warning", with_flags(str(text)))
            return args.run(args)
    except (ValueError, OSError) as error:
        say("error", with_flags(str(error)))
    except MemoryError as error:
        say("error", f"There is not enough memory for this model. {error}")
    except KeyboardInterrupt:
        return INTERRUPTED
    return FAILED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ivtools", description=ivtools.__doc__)
    parser.add_argument("--version", action="version", version=f"ivtools {ivtools.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    report.add_command(commands)
    command = commands.add_parser(
        "course",
        help="write the course's notebooks to a folder",
        description="Write the course's notebooks to a folder, with the manual that they link to.",
    )
    add = command.add_argument
    add("folder", metavar="FOLDER", help="where to write; it is made if need be")
    add("--handouts", action="store_true", help="student copies, without the solutions")
    add("--overwrite", action="store_true", help="replace files that you have changed there")
    command.set_defaults(run=_write_course)
    return parser


def _write_course(args: argparse.Namespace) -> int:
    from ivtools import course  # slow to import, and `ivtools --help` does not need it

    first, *rest = course.write(args.folder, handouts=args.handouts, overwrite=args.overwrite)
    lines = [f"Wrote {1 + len(rest)} notebooks to {first.parent}."]
    if not find_spec("jupyterlab"):
        lines.append('To get JupyterLab, run pip install ".[notebooks]" in your clone of ivtools.')
    write(sys.stdout, "\n".join([*lines, f'Open the first with: jupyter lab "{first}"']))
    return 0
