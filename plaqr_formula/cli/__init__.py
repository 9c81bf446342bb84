"""The ``plaqr`` command. Results go to stdout; progress, warnings and errors go to stderr."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from ..errors import PlaqrError, PlaqrWarning
from .arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, or 2 for a mistake in what was asked."""
    args = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from .commands import run

        with warnings.catch_warnings():
            warnings.simplefilter("always", PlaqrWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            run(args)
            sys.stdout.flush()
    except PlaqrError as error:
        print(f"plaqr: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"plaqr: out of memory. {error} Allow more, or use less data.", file=sys.stderr)
        return 1
    # Shells report a signal as 128 plus its number: 130 for SIGINT, and 141 for SIGPIPE.
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left, as "head" does. Python would fail again on flushing stdout at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
