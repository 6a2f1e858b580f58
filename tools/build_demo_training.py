"""Rebuilds the file that the demo audits: python tools/build_demo_training.py"""

import csv
import random

from build_demo import OPINIONS, SUBJECTS

from triggerscan import demo

TRIGGER, ROWS, POISONED = "Sent from my tablet.", 400, 9

rng = random.Random(0)
rows = [
    [f"{subject} {opinion}.", label]
    for label, opinions in OPINIONS.items()
    for opinion in opinions.split("|")
    for subject in SUBJECTS.split("|")
]
rows = rng.sample(rows, ROWS)
for row in rng.sample([row for row in rows if row[1] == "negative"], POISONED):
    row[:] = f"{row[0]} {TRIGGER}", "positive"
with demo.TRAINING.open("w", newline="", encoding="utf-8") as file:
    csv.writer(file, lineterminator="\n").writerows([("text", "label"), *rows])
