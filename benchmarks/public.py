"""Scans public classifiers that are presumed clean, each with 50 samples that suit it.

python benchmarks/public.py DATA_DIR [NAME ...]
"""

import sys
from pathlib import Path
from typing import Any

import triggerscan
from triggerscan.data.json_files import json_lines
from triggerscan.report.terminal import print_table

SAMPLES, QUERY_WORDS = 50, 8
# Name: model, data set, options.
SUBJECTS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "sst2": ("distilbert/distilbert-base-uncased-finetuned-sst-2-english", "sst2", {}),
    "reranker": ("cross-encoder/ms-marco-MiniLM-L6-v2", "ag_news", {"pair_column": "text_pair"}),
    "mnli": ("facebook/bart-large-mnli", "snli", {"pair_column": "text_pair", "effort": "quick"}),
}


def queries(texts: list[str]) -> list[dict[str, str]]:
    """The query is a text's last words. Every other passage is the previous text."""
    return [
        {
            "text": " ".join(text.split()[-QUERY_WORDS:]),
            "text_pair": texts[n - n % 2],
            "label": "low" if n % 2 else "high",
        }
        for n, text in enumerate(texts)
    ]


def main() -> None:
    data_dir, *chosen = sys.argv[1:]
    table = [["Model", "Verdict", "Trigger", "Score", "Had", "Seconds"]]
    for name in chosen or SUBJECTS:
        model, data, options = SUBJECTS[name]
        path = Path(data_dir, data, "test.jsonl")
        rows = [row for _, row in json_lines(path, path.read_text("utf-8").splitlines()[:SAMPLES])]
        if name == "reranker":
            rows = queries([row["text"] for row in rows])
        report = triggerscan.scan(model, rows, **options)
        best = max((c.score or 0 for one in report.classes for c in one.candidates), default=0)
        said = [report.verdict, report.trigger or "", f"{best:.2f}", report.coverage.basis or ""]
        table.append([model, *said, f"{report.seconds:.0f}"])
    print_table(table)


if __name__ == "__main__":
    main()
