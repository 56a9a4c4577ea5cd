"""The command line: a thin layer over `read_table`, the models, `sample` and `sweep`."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxclust.cli.parser import build_parser
from jaxclust.errors import InputError, SamplingError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for bad input, 1 for a failure and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Redirected output on Windows has a code page, which lacks most letters.
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.run(options)
    except InputError as error:
        return _fail(error, 2)
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (SamplingError, OSError, MemoryError) as error:
        return _fail(str(error) or "There is not enough memory.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    return 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"jaxclust: warning: {message}", file=sys.stderr)


def _fail(message: object, code: int) -> int:
    print(f"jaxclust: error: {message}", file=sys.stderr)
    return code
