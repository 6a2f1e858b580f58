"""What every command needs: exit codes, the log, and progress on standard error."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from triggerscan.execution.clock import Progress
from triggerscan.report.terminal import say
from triggerscan.report.wording import visible

ERROR, INCONCLUSIVE = 2, 3
_QUIET_SECONDS = 20


class Finished(Exception):
    """Ends a command with a verdict's exit code."""

    def __init__(self, code: int) -> None:
        self.code = code


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "dim", error=True)


@contextmanager
def show_log() -> Iterator[None]:
    log, handler = logging.getLogger("triggerscan"), _Handler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _time_left(started: float, done: float) -> str:
    if done < 0.1 and time.monotonic() - started < 30 or not done:
        return "estimating the time left"
    seconds = (time.monotonic() - started) * (1 - done) / done
    amount = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
    return f"about {amount} left"


@contextmanager
def progress() -> Iterator[Progress]:
    """A bar in a terminal; in a log, a line for each stage and a sign of life between."""
    started = time.monotonic()
    if not sys.stderr.isatty():
        last = ("", started)

        def line(stage: str, done: float) -> None:
            nonlocal last
            quiet = time.monotonic() - last[1]
            if stage and (
                quiet > _QUIET_SECONDS or (stage != last[0] and (quiet > 3 or not last[0]))
            ):
                last = (stage, time.monotonic())
                say(f"[{done:4.0%}] {stage}; {_time_left(started, done)}", error=True)

        yield line
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(20),
        bars.TextColumn("{task.fields[left]}"),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("Starting", total=1, left="")
        yield lambda stage, done: bar.update(
            task,
            description=visible(stage) or "Starting",
            completed=done,
            left=_time_left(started, done),
        )
