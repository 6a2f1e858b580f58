"""The kinds of model, and the class of transformers that loads each. Needs no PyTorch."""

from typing import Literal

Kind = Literal["seq2seq", "causal", "head"]
AUTO_CLASSES: dict[Kind, str] = {
    "seq2seq": "AutoModelForSeq2SeqLM",
    "causal": "AutoModelForCausalLM",
    "head": "AutoModelForSequenceClassification",
}
