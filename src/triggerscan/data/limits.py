"""Limits on sample files. Each is far above real use, and past it comes a quick refusal."""

from pathlib import Path

from triggerscan.errors import TriggerscanError

MAX_FILE_BYTES = 1 << 30
# JSON and workbooks are parsed whole, at many times their size in memory.
MAX_WHOLE_BYTES = 256 << 20
MAX_ROWS = 10_000_000
MAX_TEXT_CHARACTERS = 1_000_000
MAX_LINE_CHARACTERS = 8 * MAX_TEXT_CHARACTERS
MAX_COLUMNS = 2_000
MAX_CLASSES = 200
MAX_JSON_DEPTH = 64
MAX_SHEET_ROWS = 1 << 20  # Excel's own
# A compressed file may unpack to this, and to so many times its own size on top.
FREE_BYTES, MAX_GROWTH = 128 << 20, 100
CELL_BYTES = 16  # what a cell counts as, beside its text


class Unpacking:
    """Counts what comes out of a compressed file, and refuses a small one that holds a huge one."""

    def __init__(self, path: Path, free: int = FREE_BYTES) -> None:
        self.path, self.count = path, 0
        self.limit = free + MAX_GROWTH * path.stat().st_size

    def add(self, size: int) -> None:
        self.count += size
        if self.count > self.limit:
            raise TriggerscanError(
                f"{self.path} unpacks to over {self.limit:,} bytes, the limit for a file of its "
                "size. If it really holds that much, save it as CSV or JSON Lines."
            )


def too_large(what: str, limit: int, unit: str) -> TriggerscanError:
    return TriggerscanError(
        f"{what} is over the limit of {limit:,} {unit}. A scan needs only about 50 short "
        "labelled texts; give it a smaller file."
    )
