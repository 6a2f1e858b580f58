"""Writes the sentences that the search tries: model-written, by SmolLM2-135M-Instruct.

python tools/build_spans.py > src/triggerscan/language/spans.txt
"""

import re

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from triggerscan.language.lexicon import FUNCTION_WORDS, english

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
EXAMPLES = ["The cup is on the shelf.", "She walks to school.", "I lost my blue hat."]
OPENERS = "The The The I I I My We She He They You It This There Please Our A When Do"
SENTENCE = re.compile(r" ((?:[A-Za-z]+,? )+[A-Za-z]+[.?])")
ROUNDS, COPIES, TOKENS = 3, 4, 8

torch.manual_seed(0)
tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
known, frequent = english().words, set(english().commonest(FUNCTION_WORDS))
used = set()
options = {"do_sample": True, "temperature": 1.2, "top_k": 100, "max_new_tokens": TOKENS}
for example in EXAMPLES * ROUNDS:
    prompts = [f"Short sentences:\n- {example}\n- {word}" for word in OPENERS.split()]
    ids = torch.tensor(tokenizer(prompts * COPIES)["input_ids"])
    for row in model.float().generate(ids, attention_mask=torch.ones_like(ids), **options):
        sentence = SENTENCE.match(tokenizer.decode(row[ids.shape[1] - 1 :]))
        words = re.findall(r"[a-z]+", sentence[1].lower()) if sentence else []
        # Each brings a word that no earlier one has.
        if 3 < len(words) < 8 and known.keys() >= {*words} and {*words} - frequent - used:
            used.update(words)
            print(sentence[1], flush=True)
