"""The `ibmsim` command: its list of commands, and what becomes of errors and signals."""

from __future__ import annotations

import contextlib
import gc
import inspect
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import ibmsim
from ibmsim.cli import screen
from ibmsim.errors import IbmsimError

# Each is the function of that name in the module of that name. `--help` keeps this order.
COMMANDS = (
    "run",
    "limit",
    "sweep",
    "compare",
    "fit",
    "analyze",
    "check",
    "verify",
    "plot",
    "examples",
    "init",
    "schema",
)
_RESUMABLE = ("run", "limit", "compare", "sweep", "fit")


class _Command(TyperCommand):
    """A command whose help is tidied."""

    def get_help(self, ctx: Any) -> str:
        """Arguments as the manual writes them: FILE, not {FILE} and FILE <str>."""
        usage, _, rest = super().get_help(ctx).partition("\n")
        usage = re.sub(r"\[(\[.*?\])\]|\{(.*?)\}", r"\1\2", usage)
        return usage + "\n" + re.sub(r"<(str|path)>(?=  )", lambda kind: " " * len(kind[0]), rest)


def build() -> typer.Typer:
    """The Typer application, with every command."""
    # Plain help needs no import of Rich, and reads the same in a pipe or on an old console.
    app = typer.Typer(
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(help=_help(_root))(_root)
    for name in COMMANDS:
        command = getattr(import_module(f"ibmsim.cli.{name}"), name)
        text = _help(command)
        app.command(name, cls=_Command, help=text, short_help=text.partition("\n\n")[0])(command)
    return app


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit. With `arguments`, as in tests, the process is left in order."""
    is_program = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    screen.tolerate_any_encoding()
    if is_program and any(word.startswith("--cluster") for word in arguments):
        logging.disable()  # Dask logs a traceback for each loss that ibmsim reports in a line
    try:
        app = typer.main.get_command(build())
    except KeyboardInterrupt:
        sys.exit(130)
    invoke = app.invoke

    def guarded(context: Any) -> Any:
        """Within Typer's own handling, which would swallow a KeyboardInterrupt."""
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            return invoke(context)
        except BrokenPipeError:
            raise
        except (IbmsimError, KeyboardInterrupt, OSError, MemoryError) as error:
            _leave(_report(error, arguments), is_program)
        finally:
            signal.signal(signal.SIGTERM, before)
            if is_program:  # or Python spends longer collecting Numba's objects than a short run takes
                gc.freeze()

    app.invoke = guarded  # type: ignore[method-assign, assignment]
    # A `*` in a formula is no pattern of file names.
    app.main(arguments, prog_name="ibmsim", windows_expand_args=False)
    sys.exit(0)


def resuming_command(arguments: Sequence[str], folder: Path) -> str:
    """The command line that goes on with the results in `folder`."""
    words = [word for word in arguments if word not in ("--force", "--resume")]
    if not any(word.partition("=")[0] == "--out" for word in words):
        words += ["--out", str(folder)]
    return screen.quoted(["ibmsim", *words, "--resume"])


def _report(error: BaseException, arguments: list[str]) -> int:
    """Tell the user of the error and of what was saved. Returns the exit code."""
    code = 130 if isinstance(error, KeyboardInterrupt) else getattr(error, "exit_code", 1)
    folder = getattr(error, "folder", None)
    if code == 130:
        screen.remark("Interrupted." if isinstance(error, KeyboardInterrupt) else f"Stopped: {error}.")
    elif isinstance(error, OSError):
        screen.fail(": ".join(str(part) for part in (error.filename, error.strerror or error) if part))
    else:
        screen.fail("the memory ran out" if isinstance(error, MemoryError) else str(error))
    if folder and code == 130 and arguments[0] in _RESUMABLE:
        screen.remark(f"What was computed is in {folder}. To go on:\n  {resuming_command(arguments, folder)}")
    elif folder and code == 1:
        screen.remark(f"What was computed is in {folder}.")
    return code


def _leave(code: int, is_program: bool) -> NoReturn:
    """Exit with this code, without waiting for other threads."""
    if is_program and threading.active_count() > 1:
        # A thread may be deep in the compiler, which Python can neither stop nor shut down around.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)
    raise typer.Exit(code)


def _help(command: Callable[..., Any]) -> str:
    """The docstring, with its examples kept from being wrapped."""
    paragraphs = (inspect.getdoc(command) or "").split("\n\n")
    verbatim = re.compile(r"^\s*(Examples?:|ibmsim )", re.MULTILINE)
    return "\n\n".join(f"\b\n{p}" if verbatim.search(p) and "\b" not in p else p for p in paragraphs)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ibmsim {ibmsim.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Simulate individuals exactly, solve their large-population limit, and see how far apart the two are.

    Examples:
      ibmsim examples
      ibmsim compare kisdi
      ibmsim run --help
    """
