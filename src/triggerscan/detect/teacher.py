"""Chooses the model that becomes the twin, and says when there is none or a poor one."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from triggerscan.detect.context import Context
from triggerscan.detect.effort import Budget
from triggerscan.detect.meaning import words_by_meaning
from triggerscan.detect.screens.shortlist import Screened
from triggerscan.detect.twin import Twin, train_twin
from triggerscan.errors import TriggerscanError
from triggerscan.language.lexicon import english, words_of
from triggerscan.models.classifier import Classifier
from triggerscan.models.encoder import SentenceEncoder
from triggerscan.models.families.table import build_classifier
from triggerscan.models.loading.reading import read_tokenizer, read_untrained
from triggerscan.models.loading.source import locate_helper
from triggerscan.models.student import reverted
from triggerscan.models.training import CannotTune
from triggerscan.prompts.inputs import Input
from triggerscan.settings import DEFAULT_ENCODER, MULTILINGUAL_ENCODER, TaskOptions
from triggerscan.task.teaching import Mixer

TWIN_SHARE = 0.5  # of the time that is left
FIRST_ROWS = 500  # that the first of two students learns; the second learns all
AGREES = 0.6
NO_WORDS = "Without a sentence encoder, honest class words are flagged more often."


class Taught(NamedTuple):
    twin: Twin | None
    warnings: list[str]
    helpers: dict[str, str | None]  # model → its Hub commit


def teach_twin(
    context: Context,
    rows: Sequence[Input],
    screened: Screened,
    withheld: Collection[str],
    budget: Budget,
) -> Taught:
    """From the base; without one, from the sentence encoder. A scan goes on without a twin.

    It meets no `withheld` word outside the rows, nor one that the screens suspect, unless that
    means a target.
    """
    job, update = context.job, context.task.suspect.update
    name, helpers, twin = job.settings.encoder, dict[str, str | None](), None
    suspected, words, warnings = screened.suspected(context), list[str](), list[str]()
    if name == DEFAULT_ENCODER and context.lexicon is not english():
        name = MULTILINGUAL_ENCODER

    def trained(start: Classifier, most: int, mixtures: int, words: Sequence[str]) -> Twin:
        rng = context.rng("second twin" if words else "twin")
        own = rng.sample(rows, most) if len(rows) > most else rows
        avoided = {*suspected, *withheld}
        mixer = Mixer(context.classifier.prompter, own, context.lexicon, rng, avoided)
        return train_twin(context, start, mixer, mixtures, words, has_head=bool(update))

    if update and name:
        swept = [w for w in screened.swept.texts if not {*words_of(w)}.intersection(withheld)]
        try:
            words, helpers[name] = _class_words(context, name, swept, suspected, budget.meant)
        except TriggerscanError as error:
            if job.settings.encoder != DEFAULT_ENCODER:
                raise
            warnings.append(f"{NO_WORDS} {error}")
    try:
        if update:
            start = reverted(context.classifier, update.before)
        elif name:
            start, helpers[name] = _of_another_family(context, name)
        else:
            return Taught(None, [], {})
        with job.clock.within(TWIN_SHARE):
            with job.clock.stage("", 0.0, 0.5 if words else 1.0):
                twin = trained(start, FIRST_ROWS if words else budget.rows, budget.mixtures, ())
            if update and words:
                start, mixtures = reverted(context.classifier, update.before), budget.mixtures
                with job.clock.stage("", 0.5, 1.0):
                    twin = twin.joined(trained(start, budget.rows, mixtures * 3 // 4, words))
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
    return Taught(twin, warnings + [doubt] * (twin.agreement < AGREES), helpers)


def _class_words(
    context: Context, name: str, words: Sequence[str], suspected: Collection[str], count: int
) -> tuple[list[str], str | None]:
    encoder = SentenceEncoder(name, context.job.settings.offline, context.classifier.device)
    return words_by_meaning(context.task, encoder, words, suspected, count), encoder.commit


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
