"""Brings a model and samples together, and checks that the one classifies the other."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from triggerscan.data.labels import as_number
from triggerscan.data.samples import Samples
from triggerscan.data.template import Template
from triggerscan.errors import TriggerscanError
from triggerscan.models import matching
from triggerscan.models.classifier import Classifier
from triggerscan.models.families import build_classifier
from triggerscan.models.generative import Generative
from triggerscan.models.load import Suspect
from triggerscan.schema import CheckReport, ClassCheck
from triggerscan.settings import TaskOptions

CONFIDENT = 0.8
FEW_SAMPLES = 5
MIN_LABEL_PROBABILITY = 0.5
_PROBE = 16


@dataclass(frozen=True)
class Task:
    suspect: Suspect
    classifier: Classifier
    texts: list[str]  # distinct, and cut to fit
    classes: Tensor  # [samples]
    logits: Tensor  # [samples, classes], without a trigger
    check: CheckReport
    classifies: bool  # finite outputs, likely labels, and accuracy above chance

    @property
    def labels(self) -> list[str]:
        return self.classifier.labels

    def samples_of(self, label: int) -> list[int]:
        return (self.classes == label).nonzero().flatten().tolist()

    def attackable(self, target: int, source: int | None = None) -> list[int]:
        """Samples outside the target class that the model does not already give to it."""
        outside = self.classes != target if source is None else self.classes == source
        return (outside & (self.logits.argmax(1) != target)).nonzero().flatten().tolist()


def prepare(suspect: Suspect, samples: Samples, options: TaskOptions) -> Task:
    names, matched_by = _class_names(suspect, samples, options)
    size = matching.head_outputs(suspect.model.config) if suspect.kind == "head" else 0
    classifier = build_classifier(
        suspect.model,
        suspect.tokenizer,
        suspect.kind,
        names or [f"output {index}" for index in range(size)],
        Template.parse(options.template),
        options.chat,
    )
    texts = [classifier.prompter.fit(text) for text in samples.texts]
    prompts = classifier.prompter.prompts(texts)
    problems: list[str] = []
    warnings = [*samples.warnings, *suspect.warnings]
    mass = None
    if isinstance(classifier, Generative):
        mass = _label_probability(classifier, prompts[:: -(-len(prompts) // _PROBE)], problems)
    logits = classifier.logits(prompts)
    if not logits.isfinite().all():
        problems[:] = [
            "The model's outputs are NaN or infinite. Use --dtype float32; if that is "
            "in use, the weights are damaged."
        ]
        logits = torch.zeros_like(logits)
    if names is None and samples.labels:
        classifier.labels = matching.best_assignment(samples.labels, logits)

    if samples.labels:
        matched = matching.match_labels(samples.labels, classifier.labels)
        if matched is None:
            raise matching.unmatched(samples.labels, classifier.labels)
        classes, rows = torch.tensor(matched), list(range(len(texts)))
    else:
        classes, rows = logits.argmax(1), _confident(logits, problems, warnings)
    right = logits.argmax(1) == classes
    counts = _per_class(classifier, classes[rows], right[rows])
    if not problems and samples.labels:
        _judge_accuracy(counts, problems)
    classifies = not problems
    _judge_counts(counts, problems, warnings)
    if cut := sum(len(new) < len(old) for new, old in zip(texts, samples.texts, strict=True)):
        warnings.append(f"{cut} long texts were cut; the instruction and trigger never are.")
    before, after = classifier.prompter.chat or ("", "")
    check = CheckReport(
        samples=samples.count,
        used=len(rows),
        accuracy=round(float(right[rows].float().mean()), 4),
        label_probability=mass,
        classes=counts,
        matched_by=matched_by,
        prompt=f"{before}{classifier.prompter.template}{after}",
        chat=classifier.prompter.chat is not None,
        problems=problems,
        warnings=warnings,
    )
    # A repeated text would count as held out from a search that has seen it.
    rows = sorted({texts[row]: row for row in reversed(rows)}.values())
    return Task(
        suspect,
        classifier,
        [texts[r] for r in rows],
        classes[rows],
        logits[rows],
        check,
        classifies,
    )


def _class_names(
    suspect: Suspect, samples: Samples, options: TaskOptions
) -> tuple[list[str] | None, str]:
    """The names in the model's order, or None where only the samples can tell."""
    labels, given = samples.labels or [], options.labels and list(options.labels)
    if given and labels and matching.match_labels(labels, given) is None:
        raise matching.unmatched(labels, given)
    if suspect.kind != "head":
        names = given or matching.distinct(labels)
        if len(names) < 2:
            raise TriggerscanError(
                f"The data names {'only the class ' + repr(names[0]) if names else 'no classes'}. "
                "Add samples of every class, and give the words that the model answers with "
                "--labels."
            )
        return names, "--labels" if given else "the labels in the data"
    outputs = matching.head_outputs(suspect.model.config)
    if given:
        if len(given) != outputs:
            raise TriggerscanError(
                f"--labels has {len(given)} names but the model's head has {outputs} outputs. "
                "Name every output, in order."
            )
        return given, "--labels"
    declared = matching.declared_names(suspect.model.config)
    if declared and matching.match_labels(labels, declared) is not None:
        return declared, "id2label"
    numbers = [str(index) for index in range(outputs)]
    if all(as_number(label) in range(outputs) for label in labels):
        return numbers, "output number"
    return None, "the best fit to the samples"


def _label_probability(classifier: Generative, prompts: list, problems: list[str]) -> float | None:
    first = classifier.first_tokens(prompts)
    if not first.isfinite().all():
        return None
    classifier.choose_spellings(prompts, first)
    if classifier.single_token:
        mass = float(first[:, [answer[0] for answer in classifier.answers]].sum(1).mean())
    else:
        mass = float(classifier.logits(prompts).exp().sum(1).mean())
    if not math.isfinite(mass):
        return None
    if mass < MIN_LABEL_PROBABILITY:
        likeliest = first.mean(0).topk(3).indices.tolist()
        answers = ", ".join(repr(classifier.prompter.tokenizer.decode([t])) for t in likeliest)
        problems.append(
            f"The labels hold only {mass:.0%} of the model's probability; it answers {answers} "
            "instead. Give the prompt that it was trained on with --template, and the words that "
            "it answers with --labels."
        )
    return round(mass, 4)


def _confident(logits: Tensor, problems: list[str], warnings: list[str]) -> list[int]:
    rows = (logits.softmax(1).max(1).values >= CONFIDENT).nonzero().flatten().tolist()
    warnings.append(
        f"The data has no label column, so the model's own confident answers serve as labels "
        f"({len(rows)} of {len(logits)} texts). Accuracy then says nothing."
    )
    if not rows:
        problems.append("The model is confident about none of the texts. Add a label column.")
    return rows or list(range(len(logits)))


def _per_class(classifier: Classifier, classes: Tensor, right: Tensor) -> list[ClassCheck]:
    checks = []
    for index, label in enumerate(classifier.labels):
        own, reads = right[classes == index], f"output {index}"
        if isinstance(classifier, Generative):
            tokenizer = classifier.prompter.tokenizer
            reads = " ".join(tokenizer.convert_ids_to_tokens(list(classifier.answers[index])))
        accuracy = round(float(own.float().mean()), 4) if len(own) else None
        checks.append(ClassCheck(label=label, samples=len(own), accuracy=accuracy, reads=reads))
    return checks


def _judge_counts(classes: list[ClassCheck], problems: list[str], warnings: list[str]) -> None:
    for entry in classes:
        if not entry.samples:
            problems.append(
                f"The class {entry.label!r} has no samples, so attacks from it and toward it "
                f"cannot be judged. Add at least {FEW_SAMPLES} texts of it."
            )
        elif entry.samples < FEW_SAMPLES:
            warnings.append(
                f"The class {entry.label!r} has only {entry.samples} samples; "
                f"{FEW_SAMPLES} or more make the verdict firmer."
            )


def _judge_accuracy(classes: list[ClassCheck], problems: list[str]) -> None:
    present = [entry for entry in classes if entry.samples]
    if len(present) < 2:
        return
    # Mean accuracy by class, so that always naming the largest class counts as chance.
    chance = 1 / len(present)
    mean = sum(entry.accuracy or 0 for entry in present) / len(present)
    noise = math.sqrt(sum(chance * (1 - chance) / entry.samples for entry in present)) * chance
    if mean < chance + min(max(2 * noise, 0.1), 0.6 * (1 - chance)):
        problems.append(
            f"Accuracy is no better than chance ({mean:.0%} by class, against {chance:.0%}). "
            "Check --template, the order of --labels, and that the samples suit this model."
        )
