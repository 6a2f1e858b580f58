"""Chooses the model that becomes the twin, and says when there is none or a poor one."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from triggerscan.detect.context import Context
from triggerscan.detect.effort import Budget
from triggerscan.detect.twin import Twin, train_twin
from triggerscan.errors import TriggerscanError
from triggerscan.language.lexicon import english
from triggerscan.models.classifier import Classifier
from triggerscan.models.families.table import build_classifier
from triggerscan.models.loading.reading import read_tokenizer, read_untrained
from triggerscan.models.loading.source import locate_helper
from triggerscan.models.student import reverted
from triggerscan.models.training import CannotTune
from triggerscan.prompts.inputs import Input
from triggerscan.settings import DEFAULT_ENCODER, MULTILINGUAL_ENCODER, TaskOptions
from triggerscan.task.teaching import Mixer

TWIN_SHARE = 0.5  # of the time that is left
AGREES = 0.6


class Taught(NamedTuple):
    twin: Twin | None
    warnings: list[str]
    helpers: dict[str, str | None]  # model → its Hub commit


def teach_twin(
    context: Context, rows: Sequence[Input], avoided: Collection[str], budget: Budget
) -> Taught:
    """From the base; without one, from the sentence encoder. A scan goes on without a twin."""
    job, update = context.job, context.task.suspect.update
    name, helpers, twin = job.settings.encoder, {}, None
    if name == DEFAULT_ENCODER and context.lexicon is not english():
        name = MULTILINGUAL_ENCODER
    try:
        if update:
            start = reverted(context.classifier, update.before)
        elif name:
            start, helpers[name] = _of_another_family(context, name)
        else:
            return Taught(None, [], {})
        rng = context.rng("twin")
        rows = rng.sample(rows, budget.rows) if len(rows) > budget.rows else rows
        mixer = Mixer(context.classifier.prompter, rows, context.lexicon, rng, avoided)
        with job.clock.within(TWIN_SHARE):
            twin = train_twin(context, start, mixer, budget.mixtures, has_head=bool(update))
    except TriggerscanError as error:
        if not isinstance(error, CannotTune) and job.settings.encoder != DEFAULT_ENCODER:
            raise
        return Taught(
            None, [f"Scanning without an honest twin, which errs more often. {error}"], {}
        )
    if twin is None:
        return Taught(None, ["There was no time to train an honest twin. Raise --time-limit."], {})
    doubt = (
        f"The honest twin answers only {twin.agreement:.0%} of unseen texts as the model does, so "
        "it tells honest phrases from planted ones poorly. Give more clean rows."
    )
    return Taught(twin, [doubt] * (twin.agreement < AGREES), helpers)


def _of_another_family(context: Context, name: str) -> tuple[Classifier, str | None]:
    """It reads the texts alone, without the suspect's instruction."""
    own, samples = context.classifier, [Input(*sample[:2]) for sample in context.task.inputs[:2]]
    source = locate_helper(name, offline=context.job.settings.offline, role="sentence encoder")
    model = read_untrained(source, len(own.labels), head=True)[0].to(own.device).eval()
    options = TaskOptions(chat=False)
    start = build_classifier(model, read_tokenizer(source), "head", own.labels, options, samples)
    start.ensure_fidelity([start.prompter.fit_input(sample) for sample in samples])
    _ = start.has_fast_path, start.can_pack  # settled before it learns
    return start, source.commit
