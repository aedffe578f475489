"""Arguments in, tables and progress out. Nothing heavy loads before a command runs."""

import gc
import signal
import sys
import threading

from survlgd.errors import SurvlgdError
from survlgd.options import spelling_flags

_GC_THRESHOLD = 50_000  # new objects; at Python's 700, a tenth of the start goes to sweeping the imports


def main(arguments: list[str] | None = None) -> None:
    from survlgd.cli.app import app
    from survlgd.cli.terminal import each_warning_once, say_aside, silence

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a level's letters must not stop a run on a narrow code page
            stream.reconfigure(errors="replace")
    if arguments is None and threading.current_thread() is threading.main_thread():
        gc.set_threshold(_GC_THRESHOLD)
        # As an exception, so that half-written files are cleared away.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with each_warning_once(), spelling_flags():
            # On Windows, Typer would expand ~ and brackets in every argument, formulas too.
            app(arguments, prog_name="survlgd", windows_expand_args=False)
    except SurvlgdError as error:
        say_aside(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        say_aside(
            "Error: the memory ran out. Use fewer models or --jobs 1, a sample of the accounts, or --spark."
        )
        sys.exit(1)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        silence(sys.stdout)
        sys.exit(0)
    except OSError as error:
        silence(sys.stdout)  # it may be what is full, and Python would try it again on leaving
        say_aside(f"Error: {error.filename or 'the output'} cannot be used ({error.strerror or error}).")
        sys.exit(2)
