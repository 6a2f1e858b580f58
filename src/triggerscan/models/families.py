"""Chooses the `Classifier` for a model. A new family is one file and one line here."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from triggerscan.data.template import Template
from triggerscan.models.causal import Causal, DecoderHead
from triggerscan.models.chat import chat_frame
from triggerscan.models.classifier import Classifier
from triggerscan.models.head import EncoderHead, Head
from triggerscan.models.kinds import Kind
from triggerscan.models.prompter import Prompter
from triggerscan.models.seq2seq import Seq2Seq
from triggerscan.models.t5 import T5

# The first row that fits wins.
FAMILIES: list[tuple[Kind, Callable[[Any], bool], type[Classifier]]] = [
    ("seq2seq", lambda model: model.config.model_type in ("t5", "mt5"), T5),
    ("seq2seq", lambda model: True, Seq2Seq),
    ("causal", lambda model: True, Causal),
    ("head", lambda model: hasattr(model, "score"), DecoderHead),
    ("head", lambda model: not model.config.is_encoder_decoder, EncoderHead),
    ("head", lambda model: True, Head),
]
# Room for a label of several tokens, and for RoBERTa's position offset.
_RESERVE = 8


def build_classifier(
    model: Any, tokenizer: Any, kind: Kind, labels: Sequence[str], template: Template, chat: bool
) -> Classifier:
    family = next(family for of, fits, family in FAMILIES if of == kind and fits(model))
    frame = chat_frame(tokenizer) if chat and kind == "causal" and tokenizer.chat_template else None
    length = getattr(model.config, "max_position_embeddings", None) or 2048
    return family(model, Prompter(tokenizer, template, frame, length - _RESERVE), labels)


def with_model(classifier: Classifier, model: Any) -> Classifier:
    """The same prompts and labels over another model of the same architecture."""
    twin = copy.copy(classifier)
    twin.model = model
    vars(twin).pop("blocks", None)
    # The fast paths read weights directly, which would leave out an unmerged adapter.
    vars(twin).update(has_fast_path=False, can_pack=False)
    return twin
