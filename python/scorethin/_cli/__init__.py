"""The `scorethin` command. Results go to standard output; notes, progress and errors to standard error."""

import io
import os
import sys
from collections.abc import Sequence

from scorethin._base.errors import ScorethinError
from scorethin._base.text import printable
from scorethin._core import VERSION

from . import fit, simulate
from .arguments import Parser
from .output import write


def _parser() -> Parser:
    parser = Parser(
        prog="scorethin", description="Valid confidence intervals and p-values for a model the lasso chose."
    )
    parser.add_argument("--version", action="version", version=f"scorethin {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    fit.add_arguments(commands.add_parser("fit", help="analyse a table in a file"))
    fit.add_effects_arguments(commands.add_parser("effects", help="estimate a treatment's effect"))
    simulate.add_arguments(commands.add_parser("simulate", help="measure coverage by simulation"))
    demo = commands.add_parser("demo", help="naive and valid intervals side by side, on real data")
    demo.add_argument("--seed", type=int, default=1, metavar="N", help="seed of the noise (default: 1)")
    return parser


def _run(words: list[str]) -> int:
    parser = _parser()
    arguments = parser.parse_args(words)
    if arguments.command in ("fit", "effects"):
        fit.run(arguments, words)
    elif arguments.command == "simulate":
        simulate.run(arguments)
    elif arguments.command == "demo":
        from .demo import demo

        write(demo(arguments.seed), None)
    else:
        parser.print_help(sys.stderr)
        return 2
    return 0


def _fail(message: object) -> int:
    print(f"scorethin: error: {printable(message)}", file=sys.stderr)
    return 1


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the terminal cannot show.
    try:
        return _run(list(sys.argv[1:] if words is None else words))
    except ScorethinError as error:
        return _fail(error)
    except MemoryError:
        return _fail("Out of memory. Use fewer columns or terms, or try --stream.")
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Otherwise Python complains when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
