"""The `jaxchem` command."""

import gc
import sys
import warnings
from collections.abc import Sequence

from ..io.progress import say, status_line
from .cache import keeping_programs
from .commands import demo, devices, fit, quantify, resolve, sheet, study
from .options import parser
from .output import Invocation, Lossy

_COMMANDS = {
    "quantify": quantify.quantify,
    "calibrate": quantify.calibrate,
    "predict": quantify.predict,
    "resolve": resolve.resolve,
    "fit": fit.fit,
    "sheet": sheet.sheet,
    "study": study.study,
    "demo": demo.demo,
    "devices": devices.devices,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    options = parser().parse_args(arguments)
    invocation = Invocation(arguments, notes=[])

    def note(message: Warning | str, *_: object) -> None:
        if str(message) not in invocation.notes:
            invocation.notes.append(str(message))
            say(f"jaxchem: note: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        warnings.filterwarnings("default", category=UserWarning, module="jaxchem")
        warnings.filterwarnings("default", "samples on axes of their own")
        for category in DeprecationWarning, FutureWarning:  # among libraries; nothing to act on
            warnings.filterwarnings("ignore", category=category)
        warnings.filterwarnings("ignore", "Tight layout not applied")
        try:
            with status_line():
                outcome = _COMMANDS[options.command](options, invocation)
            print(outcome.text)
            for line in outcome.errors:
                print(f"jaxchem: {line}", file=sys.stderr)
            return int(outcome.flagged)
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except (ValueError, TypeError) as error:
            message = str(error)
        except MemoryError:
            message = "there is not enough memory for these data"
        except KeyboardInterrupt:
            return 130
    print(f"jaxchem: error: {' '.join(message.split())}", file=sys.stderr)
    return 2


def run() -> int:
    """`main` as a program, which keeps what it compiles for the next time."""
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.stdout, sys.stderr = Lossy(sys.stdout), Lossy(sys.stderr)
    gc.freeze()  # what was imported stays, and searching it for garbage takes a tenth of a run
    with keeping_programs():
        return main()
