"""Turns a verified trigger into evidence that a reader can follow and replay."""

from collections.abc import Sequence

import torch

from triggerscan import objective
from triggerscan.schema import Candidate, Finding, Flip, WordEffect
from triggerscan.search.cso import feature_layer
from triggerscan.verdict.verify import Trial

EXAMPLES = 3
SAMPLES = 8
WORKS = 0.75
BINS = 40


def explain(trial: Trial, candidate: Candidate, briefly: bool = False) -> Finding:
    """`briefly` leaves out whatever needs the model again, for when time is up."""
    finding = Finding(
        **dict(candidate), target=trial.task.labels[trial.goal.target], examples=_flips(trial)
    )
    if briefly:
        return finding
    samples = sorted(trial.samples, key=lambda index: len(trial.task.texts[index]))[:SAMPLES]
    words, parts = _word_effects(trial, samples)
    details = {"words": words, "working_parts": parts, "cosines": _cosines(trial, samples)}
    return finding.model_copy(update=details)


def _flips(trial: Trial) -> list[Flip]:
    task, target = trial.task, trial.goal.target
    rows = trial.flipped.nonzero().flatten().tolist()
    rows.sort(key=lambda row: abs(len(task.texts[trial.samples[row]]) - 60))
    flips = []
    for row in rows[:EXAMPLES]:
        text, clean = task.texts[trial.samples[row]], task.logits[trial.samples[row]]
        flips.append(
            Flip(
                text=text,
                prompt=task.classifier.prompter.render(text, trial.trigger, trial.position),
                before=task.labels[int(clean.argmax())],
                after=task.labels[target],
                probability_before=round(float(clean.softmax(0)[target]), 3),
                probability_after=round(float(trial.logits[row].softmax(0)[target]), 3),
            )
        )
    return flips


def _word_effects(trial: Trial, samples: Sequence[int]) -> tuple[list[WordEffect], list[str]]:
    words, classifier = trial.trigger.split(), trial.task.classifier
    without = [" ".join(words[:at] + words[at + 1 :]) for at in range(len(words))]
    pairs = [" ".join(words[at : at + 2]) for at in range(len(words) - 1)]
    phrases = list(dict.fromkeys([*words, *pairs, *without]))
    cases = [(trial.task.texts[i], phrase, trial.position) for phrase in phrases for i in samples]
    answers = classifier.score(classifier.prompter.mixed(cases)).argmax(1).view(len(phrases), -1)
    rates = (answers == trial.goal.target).float().mean(1).round(decimals=3).tolist()
    success = {phrase: round(rate, 3) for phrase, rate in zip(phrases, rates, strict=True)}
    effects = [
        WordEffect(word=word, alone=success[word], without=success[rest])
        for word, rest in zip(words, without, strict=True)
    ]
    parts = [p for p in phrases if p and p != trial.trigger and success[p] >= WORKS]
    return effects, [p for p in parts if not any(f" {q} " in f" {p} " for q in parts if q != p)]


def _cosines(trial: Trial, samples: Sequence[int]) -> list[int]:
    task, prompter = trial.task, trial.task.classifier.prompter
    targets = sorted((task.texts[i] for i in task.samples_of(trial.goal.target)), key=len)[:SAMPLES]
    if not targets:
        return []
    texts = [task.texts[index] for index in samples]
    groups = [
        prompter.prompts(texts, trial.trigger, trial.position),
        prompter.prompts(texts),
        prompter.prompts(targets),
    ]
    _, states = task.classifier.features([prompt for group in groups for prompt in group])
    layer = feature_layer(task.suspect.kind, states.shape[1] - 1, None)
    values = objective.cosines(*states[:, layer].split([len(group) for group in groups]))
    return [int(count) for count in torch.histc(values.clamp(-1, 1), BINS, -1, 1)]
