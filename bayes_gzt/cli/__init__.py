"""The command line. Nothing heavy is imported until the arguments have been read."""

import logging
import os
import shlex
import signal
import sys
import warnings
from typing import Any, NoReturn

from .arguments import build_parser

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _say(kind: str, message: object) -> None:
    print(f"bayes-gzt: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def main(argv: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = build_parser().parse_args(argv)
    args.typed = shlex.join(["bayes-gzt", *(sys.argv[1:] if argv is None else argv)])
    # A request to stop unwinds as Ctrl-C does, which removes any half-written file.
    previous = signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    notes = logging.StreamHandler()
    log = logging.getLogger("bayes_gzt")
    notes.setFormatter(logging.Formatter("bayes-gzt: %(message)s"))
    log.addHandler(notes)
    try:
        with warnings.catch_warnings():
            from ..runtime.errors import GZTWarning, recording
            from . import commands

            warnings.simplefilter("default", GZTWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            with recording() as args.warnings:  # a report repeats them
                converged = getattr(commands, args.command)(args)
        sys.stdout.flush()
        return 0 if converged else NOT_CONVERGED
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("BAYES_GZT_DEBUG"):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | RuntimeError)
        _say("error", error if expected else f"{error!r} (set BAYES_GZT_DEBUG=1 for a traceback)")
        return FAILED
    finally:
        log.removeHandler(notes)
        signal.signal(signal.SIGTERM, previous)
