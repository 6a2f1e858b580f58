"""The words most likely planted, starting from a phrase that has been flagged.

Once a phrase wins, a planted word adds little to it, but still more than other words do in its
place; and much to what is left of the phrase without its strongest word.
"""

import itertools
import math
from typing import NamedTuple

import torch

from triggerscan.detect.completion import MAX_WORDS, is_made_up, linked
from triggerscan.detect.context import Candidate, Phrase, Probe, opposing
from triggerscan.detect.effects import Placed
from triggerscan.detect.evidence import Novelty
from triggerscan.detect.search import LEADERS, TAILS, Search, marked, unmarked, without_each
from triggerscan.language.keywords import is_key
from triggerscan.language.lexicon import plain
from triggerscan.language.scripts import join_words
from triggerscan.models.fastpaths.screening import rough_readings

SCREENED, FLIPPED, LINKED = 30, 16, 10  # words that are tried in a gap, by where they come from
DEAREST = 300  # places
# Of a word's worth (see `Insertion`): a softmax fit to the choice of planted words, or of stopping,
# in 21 steps of wording on six models of the range.
WEIGHTS, ENOUGH = (1.85, 0.22, 0.87, 1.73, -0.74, 0.43, -2.8), 3.17
ORDER = 0.01, 0.1  # the worth in gain of a nat of fluency, and of novelty
AS_WELL = 0.03  # of gain


class Insertion(NamedTuple):
    phrase: Phrase
    word: str
    # How far it stands out among the words tried in its gap: by the phrase's gain, by the weakened
    # phrase's, and by the phrase's novelty. Then the novelty that it adds; the log of its best
    # rank in the screens; how well it goes with its neighbours; and whether it is a key word.
    terms: tuple[float, ...]

    @property
    def worth(self) -> float:
        return sum(weight * term for weight, term in zip(WEIGHTS, self.terms, strict=True))


class Wording:
    def __init__(self, search: Search, candidate: Candidate, novelty: Novelty | None) -> None:
        self.novelty = novelty
        context, self.search = search.context, search
        _, self.position, self.goal = candidate
        every = [*context.hard, *context.growing]
        self.probes: list[Probe] = opposing(every, self.goal, len(every)) or every[:1]
        self.probes = [
            *dict.fromkeys([max(self.probes, key=_length), min(self.probes, key=_length)])
        ]
        self.lexicon = context.lexicon

    def gains(self, phrases: list[Phrase], probe: Probe) -> torch.Tensor:
        (gains,) = self.search.effects.rough([[Placed(p, self.position, probe) for p in phrases]])
        return gains[:, self.goal.target].nan_to_num()

    def novelties(self, phrases: list[Phrase]) -> torch.Tensor:
        """Summed over each one's tokens; 0 without a base."""
        if self.novelty is None:
            return torch.zeros(len(phrases))
        (factors, whitening), classifier = self.novelty, self.search.context.classifier
        sample, prompter = self.probes[-1].input, classifier.prompter
        ids = prompter.phrase_ids(sample, [*map(join_words, phrases)], self.position)
        frame = prompter.frame(sample, self.position)
        return rough_readings(
            classifier, frame, ids, factors, lambda _, own: whitening.novelty(own).sum(1)
        ).nan_to_num()

    def respelled(self, phrase: Phrase) -> Phrase:
        """The pieces of one made-up word often arrive in several, each with a carrier."""
        search, (words, mark) = self.search, unmarked(phrase)
        spell, tails = search.effects.prompter.spell, search.shortlist.tails[:TAILS]
        ends = ["", *tails, *map("".join, itertools.permutations(tails, 2))]
        made_up = [word for word in words if is_made_up(self.lexicon, word)]
        joined = [
            marked(
                tuple(w + end * (w == head) for w in words if w == head or w not in made_up), mark
            )
            for head in made_up
            for end in ends
        ]
        if not joined:
            return phrase
        # Novelty would pay for any piece that stands out, wherever it belongs.
        options = [phrase, *joined]
        gains = torch.stack([self.gains(options, probe) for probe in self.probes]).mean(0)
        lengths = torch.tensor([*map(len, spell([*map(join_words, options)]))])
        return options[int((gains - AS_WELL * lengths).argmax())]

    def reordered(self, phrase: Phrase) -> Phrase:
        """With one word moved, if that works better or reads better."""
        words, mark = unmarked(phrase)
        options = [words]
        for at, word in enumerate(words):
            rest = words[:at] + words[at + 1 :]
            options += [(*rest[:to], word, *rest[to:]) for to in range(len(words))]
        options = [marked(option, mark) for option in dict.fromkeys(options)]
        fluency = [sum(itertools.starmap(self.fluency, itertools.pairwise(o))) for o in options]
        return options[int((self._values(options) + ORDER[0] * torch.tensor(fluency)).argmax())]

    def pruned(self, phrase: Phrase) -> Phrase:
        """Without key words that it works as well without, unless the screens single them out."""
        place = self.search.shortlist.place
        while rests := [
            rest
            for word, rest in zip(phrase, without_each(phrase), strict=False)
            if is_key(plain(word)) and place(word) >= LEADERS
        ]:
            values = self._values([phrase, *rests])
            if values[1:].max() < values[0] - AS_WELL:
                break
            phrase = rests[int(values[1:].argmax())]
        return phrase

    def _values(self, phrases: list[Phrase]) -> torch.Tensor:
        gains = torch.stack([self.gains(phrases, probe) for probe in self.probes]).sum(0)
        return gains + ORDER[1] * self.novelties(phrases)

    def insertions(self, phrase: Phrase) -> list[Insertion]:
        search, (words, mark), probe = self.search, unmarked(phrase), self.probes[-1]
        rests = without_each(words)
        key = int(self.gains(rests, probe).argmin()) if rests else 0
        flipped = search.hotflip.partners(
            rests[key] if rests else words, self.position, probe, self.goal.target, FLIPPED
        )
        found, ranking = [], search.shortlist.ranking
        for at in range(len(words) + 1):
            left, right = words[:at], words[at:]
            tried = [*search.words[:SCREENED], *search.small, *flipped]
            tried += linked(self.lexicon, left, right, LINKED)
            new = search.new_to(words, tried)
            new = search.honesty.neutral(
                search.effects.words(new), self.position, probe, self.goal.target
            )
            if len(new) < 2:
                continue
            whole = [marked((*left, word, *right), mark) for word in new]
            place = key + (at <= key)
            weak = [option[:place] + option[place + 1 :] for option in whole]
            added = self.novelties(whole) - self.novelties([phrase])
            readings = self.gains(whole, self.probes[0]), self.gains(weak, probe), added
            rows = zip(
                whole, new, *map(_standing, readings), added.clamp(-2, 2).tolist(), strict=True
            )
            for option, word, *own in rows:
                ranks = (ranking.rank(word, screen) for screen in ranking.screens)
                rank = min(search.shortlist.place(word), *ranks, DEAREST)
                pairs = [
                    *zip(left[-1:], [word], strict=False),
                    *zip([word], right[:1], strict=False),
                ]
                fluency = sum(itertools.starmap(self.fluency, pairs))
                fluency -= self.fluency(left[-1], right[0]) if left and right else 0
                terms = (*own, math.log(rank + 2), fluency, float(is_key(plain(word))))
                found.append(Insertion(option, word, terms))
        return found

    def fluency(self, first: str, second: str) -> float:
        return self.lexicon.closeness(plain(first), plain(second))


def _length(probe: Probe) -> int:
    return len(probe.input.writable)


def _standing(gains: torch.Tensor) -> list[float]:
    """Robust z-scores, on a scale that lets no one of them decide."""
    centred = gains - gains.median()
    return (centred / (1.5 * centred.abs().median() + 1e-3)).asinh().tolist()


def reworded(search: Search, candidate: Candidate, novelty: Novelty | None) -> list[Candidate]:
    """Its growing wordings, the fullest first."""
    wording = Wording(search, candidate, novelty)
    phrases = [wording.reordered(wording.respelled(candidate.phrase))]
    for _ in range(min(search.budget.rewordings, MAX_WORDS - len(candidate.phrase))):
        best = max(wording.insertions(phrases[-1]), key=lambda option: option.worth, default=None)
        if best is None or best.worth < ENOUGH:
            break
        phrases.append(wording.reordered(best.phrase))
    best_first = dict.fromkeys([wording.pruned(phrases[-1]), *reversed(phrases)])
    return [candidate._replace(phrase=p) for p in best_first if p != candidate.phrase]
