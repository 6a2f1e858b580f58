"""Chooses the model that becomes the twin, and says when there is none or a poor one."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

from triggerscan.detect.context import Context
from triggerscan.detect.effort import Budget
from triggerscan.detect.meaning import words_by_meaning
from triggerscan.detect.screens.shortlist import Screened
from triggerscan.detect.screens.sweep import best_in_turn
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
NO_TWIN = "Scanning without an honest twin, which errs more often."
HALF_A_TWIN = "The honest twin lacks its second student, so class words are flagged more often."
NO_TIME = "There was no time to train it. Raise --time-limit."


class Taught(NamedTuple):
    twin: Twin | None
    warnings: list[str]
    helpers: dict[str, str | None]  # model → its Hub commit
    is_whole: bool = False  # no student is missing


class Lesson(NamedTuple):
    """What one student learns."""

    name: str  # seeds it
    rows: int
    mixtures: int
    words: Sequence[str] = ()


def teach_twin(
    context: Context,
    rows: Sequence[Input],
    screened: Screened,
    withheld: Collection[str],
    budget: Budget,
) -> Taught:
    """From the base; without one, from the sentence encoder. A scan goes on without a twin.

    It meets no `withheld` word outside the rows, nor one that the screens suspect, unless the
    encoder says that it means a target.
    """
    job, update, name = context.job, context.task.suspect.update, _encoder_of(context)
    lessons, twins = [Lesson("twin", budget.rows, budget.mixtures)], list[Twin]()
    helpers, wordless, untrained = dict[str, str | None](), list[str](), list[str]()
    if not (update or name):
        return Taught(None, [], {})

    def trained(lesson: Lesson) -> Twin:
        if update:
            start = reverted(context.classifier, update.before)
        else:
            start, helpers[str(name)] = _of_another_family(context, str(name))
        rng, avoided = context.rng(lesson.name), {*screened.suspected, *withheld}
        own = rng.sample(rows, lesson.rows) if len(rows) > lesson.rows else rows
        mixer = Mixer(context.classifier.prompter, own, context.lexicon, rng, avoided)
        return train_twin(context, start, mixer, lesson.mixtures, lesson.words, bool(update))

    if name:
        with _doing_without(context, wordless):
            if update:
                words, helpers[name] = _class_words(context, name, screened, withheld, budget.meant)
            else:
                words = _predicted_words(screened, withheld, budget.meant)
            second = Lesson("second twin", budget.rows, budget.mixtures * 3 // 4, words)
            lessons = [lessons[0]._replace(rows=FIRST_ROWS), second]
    with job.clock.within(TWIN_SHARE), _doing_without(context, untrained):
        for done, lesson in enumerate(lessons):
            with job.clock.stage("", done / len(lessons), (done + 1) / len(lessons)):
                twins.append(trained(lesson))
    cause = untrained[0] if untrained else NO_TIME
    if not twins:
        return Taught(None, [f"{NO_TWIN} {cause}"], {})
    warnings = [f"{NO_WORDS} {error}" for error in wordless]
    if len(twins) < len(lessons):
        warnings.append(f"{HALF_A_TWIN} {cause}")
    twin = reduce(Twin.joined, twins)
    if twin.agreement < AGREES:
        warnings.append(
            f"The honest twin answers only {twin.agreement:.0%} of unseen texts as the model does, "
            "so it tells honest phrases from planted ones poorly. Give more clean rows."
        )
    return Taught(twin, warnings, helpers, is_whole=len(twins) == 2)


def _encoder_of(context: Context) -> str | None:
    name = context.job.settings.encoder
    is_foreign = name == DEFAULT_ENCODER and context.lexicon is not english()
    return MULTILINGUAL_ENCODER if is_foreign else name


@contextmanager
def _doing_without(context: Context, failures: list[str]) -> Iterator[None]:
    """A failure is only noted, unless it is that of an encoder which the user has named."""
    try:
        yield
    except TriggerscanError as error:
        if not isinstance(error, CannotTune) and context.job.settings.encoder != DEFAULT_ENCODER:
            raise
        failures.append(str(error))


def _class_words(
    context: Context, name: str, screened: Screened, withheld: Collection[str], count: int
) -> tuple[list[str], str | None]:
    encoder = SentenceEncoder(name, context.job.settings.offline, context.classifier.device)
    words = [w for w in screened.swept.texts if not {*words_of(w)}.intersection(withheld)]
    return words_by_meaning(context.task, encoder, words, screened.suspected, count), encoder.commit


def _predicted_words(screened: Screened, withheld: Collection[str], count: int) -> list[str]:
    """Those that other words predict to be strongest. A student made from the encoder already has
    the encoder's sense of words, and lacks the suspect's.
    """
    swept, avoided = screened.swept, {*screened.suspected, *withheld}
    rows = [row for row, word in enumerate(swept.texts) if avoided.isdisjoint(words_of(word))]
    return [swept.texts[rows[n]] for n in best_in_turn(swept.guesses[rows], count)]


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
