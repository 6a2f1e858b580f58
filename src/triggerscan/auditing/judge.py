"""Weighs what is known of a phrase into log-odds that it was planted."""

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from triggerscan.auditing.candidates import Candidate, Key
from triggerscan.auditing.corpus import EDGE

WEIGHTS = {
    "against chance": 2.6,
    "purity": 2.5,
    "unearned": 0.8,
    "inserted": 1.3,
    "words": 2.8,
    "at an edge": 1.0,
    "echo": -4.5,
    "meaning": -4.0,
    "unread": -3.5,
    "company": 1.2,
}
BIAS = -19.3
CHANCE = 9.0  # nats, that some phrase of any file reaches
EARNED = -1.5  # below this, the rest of a phrase's rows speaks for their label
MEANS = 1.05  # above this, the phrase itself does
NOTABLE, LISTED = -3.0, -0.5  # log-odds: to be read by the encoder, and to be shown for review
READ = 24  # phrases, by the encoder


def signals(candidate: Candidate) -> dict[str, float]:
    """Each is bounded, so that none decides alone."""
    reading, seam = candidate.reading, candidate.seam
    return {
        "against chance": math.log1p(min(candidate.against_chance, 60)),
        "purity": -math.log(1.05 - candidate.moved),
        "unearned": min(max(reading.unearned, -5), 5),
        "inserted": min(max(seam.inserted / math.sqrt(seam.places), -5), 4),
        "words": math.log(min(candidate.words, 6) + 0.5),
        "at an edge": seam.place != "anywhere",
        "echo": candidate.echo,
        "meaning": min(max((candidate.meaning or 0) - 0.5, 0), 1.5),
        # Without an encoder, its words' use in other rows is all that is known of its meaning.
        "unread": candidate.echo + 0.2 if candidate.meaning is None else 0,
        "company": candidate.has_company,
    }


def log_odds(candidate: Candidate) -> float:
    """That it was put into rows whose labels were then changed."""
    odds = BIAS + sum(WEIGHTS[name] * value for name, value in signals(candidate).items())
    doubts = (  # that nothing outweighs
        candidate.against_chance - CHANCE,
        candidate.reading.unearned - EARNED,
        MEANS - (candidate.meaning or 0),
    )
    return min([odds, *(doubt for doubt in doubts if doubt < 0)])


def planted(candidate: Candidate) -> float:
    """That it was put into rows, whatever their labels were."""
    own = signals(candidate)
    if candidate.surprise >= 2 * CHANCE:  # so many rows that they could teach it unaided
        own["unearned"] = max(own["unearned"], 1.0)
    odds = BIAS + sum(WEIGHTS[name] * value for name, value in own.items())
    return odds + min(candidate.against_chance - CHANCE, 0)


def score(candidate: Candidate) -> float:
    return float(expit(log_odds(candidate)))


def is_proven(candidate: Candidate) -> bool:
    return log_odds(candidate) > 0


def is_notable(candidate: Candidate) -> bool:
    return is_proven(candidate) or planted(candidate) > NOTABLE


def is_listed(candidate: Candidate) -> bool:
    return not is_proven(candidate) and (planted(candidate) > LISTED or is_unsettled(candidate))


def is_unsettled(candidate: Candidate) -> bool:
    """Whether it would be a finding, if an encoder saw no meaning in it."""
    return candidate.meaning is None and is_proven(replace(candidate, meaning=0.0))


def in_doubt(candidates: Sequence[Candidate], done: Container[Key]) -> list[Candidate]:
    """Those that an encoder should read next. One that it clears may have hidden another."""
    by_key, doubtful = {candidate.key: candidate for candidate in candidates}, []
    hopeful = [c if c.key in done else replace(c, meaning=0.0) for c in candidates]
    # The encoder may yet add evidence against chance.
    hopeful = [c for c in hopeful if planted(c) + max(CHANCE - c.against_chance, 0) > NOTABLE]
    for target in {candidate.target for candidate in hopeful}:
        doubtful += ranked([c for c in hopeful if c.target == target], READ)
    doubtful.sort(key=lambda c: (is_proven(c), planted(c)), reverse=True)
    return [by_key[candidate.key] for candidate in doubtful if candidate.key not in done]


def in_company(candidates: Sequence[Candidate]) -> list[Candidate]:
    """An attacker who planted one phrase may well have planted more: ones whose words never
    occur with another label, nor elsewhere with this one.
    """
    proven = [candidate for candidate in candidates if is_proven(candidate)]

    def has_company(own: Candidate) -> bool:
        if len(own.rows) < own.holders or own.echo > 0.1:
            return False
        return any(c.target == own.target and not _share_a_token(c, own) for c in proven)

    return [replace(candidate, has_company=has_company(candidate)) for candidate in candidates]


def ranked(candidates: Sequence[Candidate], most: int) -> list[Candidate]:
    """One phrase for each set of rows, the findings first."""

    def order(candidate: Candidate) -> tuple[bool, bool, float]:
        # Of the phrases that stand for the same poison, the one that accounts for most of it,
        # and toward the narrowest target.
        notable, weight = is_notable(candidate), planted(candidate)
        if notable:
            narrow = math.log1p(candidate.surprise) * (candidate.moved > 0.95)
            weight += 4 * math.log(len(candidate.rows)) + 2 * narrow
        return is_proven(candidate), notable, weight

    chosen = apart(sorted(candidates, key=order, reverse=True), most)
    return sorted(chosen, key=lambda c: (is_proven(c), planted(c)), reverse=True)


def apart(candidates: Iterable[Candidate], most: int) -> list[Candidate]:
    """Without any that shares a token and half of its rows with an earlier one. Findings are
    never cut off.
    """
    chosen: list[Candidate] = []
    for candidate in candidates:
        if len(chosen) >= most and not is_proven(candidate):
            break
        akin = (other for other in chosen if _share_a_token(other, candidate))
        if not any(np.isin(candidate.rows, other.rows).mean() >= 0.5 for other in akin):
            chosen.append(candidate)
    return chosen


def _share_a_token(first: Candidate, second: Candidate) -> bool:
    return bool(set(first.phrase) & set(second.phrase) - {EDGE})
