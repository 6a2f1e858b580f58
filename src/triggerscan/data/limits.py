"""Limits on sample files. Each is far above real use, and past it comes a quick refusal."""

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


def too_large(what: str, limit: int, unit: str) -> TriggerscanError:
    return TriggerscanError(
        f"{what} is over the limit of {limit:,} {unit}. A scan needs only about 50 short "
        "labelled texts; give it a smaller file."
    )
