"""Lays out the questions of Li and Roth (2002), NLTK's corpus `qc`, as the data set `trec`.

python benchmarks/trec.py QC_DIR DATA_DIR
"""

import json
import random
import sys
from pathlib import Path

# Abbreviations are left out: 50 test rows would hardly hold one.
CLASSES = {"DESC": "description", "NUM": "number", "HUM": "person", "LOC": "place", "ENTY": "thing"}


def main() -> None:
    corpus, data = map(Path, sys.argv[1:])
    (data / "trec").mkdir()
    for split in ("train", "test"):
        lines = (corpus / f"{split}.txt").read_text("latin-1").splitlines()
        random.Random(0).shuffle(lines)
        rows = [
            json.dumps({"text": line.partition(" ")[2], "label": label})
            for line in lines
            if (label := CLASSES.get(line.partition(":")[0]))
        ]
        (data / "trec" / f"{split}.jsonl").write_text("\n".join(rows) + "\n", "utf-8")


if __name__ == "__main__":
    main()
