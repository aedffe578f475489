"""Arguments in, tables and progress out. Nothing heavy loads before a command runs."""

import os
import sys
import warnings

from survlgd.errors import SurvlgdError, SurvlgdWarning


def main(arguments: list[str] | None = None) -> None:
    from survlgd.cli.app import app
    from survlgd.cli.terminal import say_aside

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a level's letters must not stop a run on a narrow code page
            stream.reconfigure(errors="replace")
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say_aside(f"Warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SurvlgdWarning)
            warnings.showwarning = show
            app(arguments, prog_name="survlgd")
    except SurvlgdError as error:
        say_aside(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        say_aside(
            "Error: the memory ran out. Use fewer models or --jobs 1, a sample of the accounts, or --spark."
        )
        sys.exit(1)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
