"""The ``kslit`` command: it turns warnings and expected failures into single lines."""

import atexit
import gc
import io
import signal
import sys
import warnings
from collections.abc import Sequence

import kslit
from kslit._cli.arguments import parse

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A unit such as µm must not stop the output on a console that lacks the character.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        # The libraries make many objects that live to the end. To search them for garbage,
        # now and then and again on leaving, takes a sixth of a short command's time.
        gc.set_threshold(2000, 10, 1000)
        atexit.register(gc.freeze)
    options = parse(sys.argv[1:] if argv is None else argv)
    try:
        from kslit._cli import commands

        if argv is None and options.command != "inspect":  # which has no use for numba
            from kslit._sums.parallel import always_announce_compiling

            always_announce_compiling()
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        if argv is None:
            # A second Ctrl-C, while worker threads wind down, ends the process with no traceback.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        _say("interrupted")
        return INTERRUPTED
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except (ValueError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory; use fewer frames or particles'}")
        return 1
    # A clause of its own, since looking the class up imports numba.
    except kslit.SimulationError as error:
        _say(f"error: {error}")
        return 1
    return 0


def _show_warning(message: Warning | str, *origin: object, **more: object) -> None:
    _say(f"warning: {message}")


def _say(text: str) -> None:
    print("kslit:", " ".join(text.split()), file=sys.stderr)
