"""The command line: it parses, calls and prints."""

import gc
import io
import os
import signal
import sys
import traceback
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from triggerscan.cli import audit as auditing
from triggerscan.cli import calibrate as calibrating
from triggerscan.cli import defend, lab, monitor, repair, scanning
from triggerscan.cli.session import ERROR, INCONCLUSIVE, Finished, show_log
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.report.terminal import say


class _PlainSwitches:
    """Shows no type beside an option that takes no value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for switch in (each for each in parameters if getattr(each, "is_flag", False)):
            switch.metavar = ""
        return parameters


class _Command(_PlainSwitches, TyperCommand): ...


class _Group(_PlainSwitches, TyperGroup): ...


app = typer.Typer(
    cls=_Group,
    help="Find backdoors in fine-tuned text classifiers.\n\n"
    "Exit codes: 0 clean, 1 backdoor, 2 error, 3 inconclusive.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        say(f"triggerscan {version('triggerscan')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


for _panel, _commands in {
    "Daily work": (scanning.scan, auditing.audit, monitor.monitor, repair.repair, defend.filter_),
    "Try and look": (scanning.demo, scanning.check, defend.try_, scanning.report),
    "Research": (calibrating.calibrate, lab.plant, lab.zoo, lab.bench, lab.stages, lab.onion),
}.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), cls=_Command, rich_help_panel=_panel)(_command)


def run(arguments: list[str] | None = None) -> int:
    """The exit code. Only a verdict may give 1 or 3, and nothing that went wrong gives 0."""
    try:
        with show_log():
            app(arguments, prog_name="triggerscan")
    except Finished as finished:
        return finished.code
    except SystemExit as stop:  # Typer ends so, with 130 after Ctrl-C and 1 on a closed pipe
        if stop.code == 128 + signal.SIGINT:
            say("Interrupted.", error=True)
            return INCONCLUSIVE
        return ERROR if stop.code else 0
    except TriggerscanError as error:
        say(f"Error: {error}", "red", error=True)
    except MemoryError:
        say("Error: out of memory. Use a smaller file or model, or --dtype bfloat16.", error=True)
    except BaseException as error:  # a crash in Rust code is no Exception
        if os.environ.get("TRIGGERSCAN_DEBUG"):
            for line in traceback.format_exc().splitlines():
                say(line, error=True)
        say(
            f"Error: unexpected {type(error).__name__}: {first_line(error)}. Nothing was cleared. "
            "Set TRIGGERSCAN_DEBUG=1 to see where it arose.",
            error=True,
        )
    return ERROR


def main() -> None:
    # A CI runner's time-out should leave a partial report too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A closed terminal must leave no scratch file behind. Under nohup, the run goes on.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    # PyTorch keeps a kernel for each of the last 1,024 shapes of a bfloat16 product, in two caches.
    # A scan's batches seldom repeat a shape, and on a wide model those kernels take gigabytes.
    for cache in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(cache, "16")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = ERROR
    try:
        code = run()
    finally:  # even if the error message could not be printed
        gc.freeze()  # or Python spends seconds on its way out, sorting PyTorch's objects
        sys.exit(code)
