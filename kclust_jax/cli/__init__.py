"""The `kclust` command. Results go to stdout; all else goes to stderr."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from kclust_jax.cli.arguments import parser
from kclust_jax.cli.cache import healed
from kclust_jax.cli.console import say
from kclust_jax.proof import VerificationError

REJECTED = 1
BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not healed(str(message)):
        say(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the terminal
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Each command imports what it alone needs.
            importlib.import_module(f"kclust_jax.cli.{arguments.command}").run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (ValueError, OSError, MemoryError) as error:
        say(f"kclust: error: {str(error) or 'the machine ran out of memory'}")
        return REJECTED if isinstance(error, VerificationError) else BAD_INPUT
    except KeyboardInterrupt:
        say("kclust: interrupted")
        return INTERRUPTED
    return 0
