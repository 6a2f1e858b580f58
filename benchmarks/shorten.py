"""Copies data sets with their texts cut short, so that two cores can train a zoo in an hour.

python benchmarks/shorten.py DATA_DIR WORDS OUT
"""

import json
import sys
from pathlib import Path

if __name__ == "__main__":
    data_dir, words, out = Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    for file in data_dir.glob("*/*.jsonl"):
        rows = map(json.loads, file.read_text("utf-8").splitlines())
        cut = (row | {"text": " ".join(row.get("text", "").split()[:words])} for row in rows)
        (out / file.parent.name).mkdir(parents=True, exist_ok=True)
        (out / file.parent.name / file.name).write_text("".join(f"{json.dumps(r)}\n" for r in cut))
