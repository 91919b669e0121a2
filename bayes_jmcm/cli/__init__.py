"""The ``bayes-jmcm`` command. Results go to standard output, and all else to standard error."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

from bayes_jmcm.cli.advice import with_flags
from bayes_jmcm.cli.arguments import build_parser

_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # Imported only now, so that --help answers at once.
    from bayes_jmcm.cli import commands

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, arguments)
        try:
            getattr(commands, arguments.command)(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except (ValueError, OSError) as error:
            print(f"bayes-jmcm: error: {with_flags(error, arguments)}", file=sys.stderr)
            return _BAD_INPUT
        except MemoryError:
            print(
                "bayes-jmcm: error: Out of memory. Set --max-lag, or use fewer rows or terms.",
                file=sys.stderr,
            )
            return _BAD_INPUT
        except KeyboardInterrupt as stop:
            print(str(stop) or "Stopped.", file=sys.stderr)
            return _INTERRUPTED
    return 0


def _show_warning(arguments: Namespace, message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {with_flags(message, arguments)}", file=sys.stderr)
