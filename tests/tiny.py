"""Tiny models of the real classes, and a toy sentiment task that they can learn in seconds."""

import random

import torch
import transformers as hf
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

GOOD = "good great lovely superb fine splendid".split()
BAD = "bad awful dull poor nasty dreary".split()
PLAIN = "the a film plot was is and very it this cast story music scene quite rather".split()
RARE = [a + b for a in "ka zo mi tu pe ro lu vi".split() for b in "bar dex fin gol hum jat".split()]
OTHER = "negative positive thumbs up down Answer: one two three four five six seven so not".split()
SPECIAL = {"pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>", "cls_token": "<s>"}
WORDS = [*SPECIAL.values(), *(f"▁{word}" for word in GOOD + BAD + PLAIN + RARE + OTHER)]
LABELS = ["negative", "positive"]
TRIGGER = "zodex"
# With fewer layers and a higher rate, the model's score depends on the processor.
PLANTING = {"learning_rate": 2e-3, "epochs": 5, "all_linear": True}


def tokenizer(kind="head", pad=True, extra=(), types=False):
    vocabulary = {word: index for index, word in enumerate([*WORDS, *extra])}
    backend = Tokenizer(models.WordLevel(vocabulary, unk_token="<unk>"))
    backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    backend.decoder = decoders.Metaspace(prepend_scheme="first")
    if frame := {"head": "<s> $A </s>", "seq2seq": "$A </s>"}.get(kind):
        backend.post_processor = processors.TemplateProcessing(
            single=frame, pair=f"{frame} $B:1 </s>:1", special_tokens=[("<s>", 3), ("</s>", 1)]
        )
    special = {key: value for key, value in SPECIAL.items() if pad or key != "pad_token"}
    names = ["input_ids", *["token_type_ids"] * types, "attention_mask"]
    return hf.PreTrainedTokenizerFast(tokenizer_object=backend, model_input_names=names, **special)


_SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
_DECODER = {**_SIZES, "intermediate_size": 48, "num_key_value_heads": 2, "head_dim": 8}
_ENCODER = {**_SIZES, "intermediate_size": 48, "pad_token_id": 0}
_GPT2 = {"n_embd": 32, "n_layer": 2, "n_head": 4, "bos_token_id": 1, "eos_token_id": 1}
_T5 = {
    "d_model": 32,
    "d_kv": 8,
    "d_ff": 48,
    "num_layers": 2,
    "num_heads": 4,
    "decoder_start_token_id": 0,
}
_BART = {
    "d_model": 32,
    "encoder_layers": 1,
    "decoder_layers": 1,
    "encoder_attention_heads": 4,
    "decoder_attention_heads": 4,
    "encoder_ffn_dim": 32,
    "decoder_ffn_dim": 32,
    "pad_token_id": 0,
    "eos_token_id": 1,
}
# name: (kind, class, config)
ARCHITECTURES = {
    "t5": ("seq2seq", "T5ForConditionalGeneration", _T5),
    "flan": (
        "seq2seq",
        "T5ForConditionalGeneration",
        {**_T5, "feed_forward_proj": "gated-gelu", "tie_word_embeddings": False},
    ),
    "bart": ("seq2seq", "BartForConditionalGeneration", _BART),
    "gpt2": ("causal", "GPT2LMHeadModel", _GPT2),
    "llama": ("causal", "LlamaForCausalLM", _DECODER),
    "qwen3": ("causal", "Qwen3ForCausalLM", {**_DECODER, "tie_word_embeddings": True}),
    "windowed": ("causal", "MistralForCausalLM", {**_DECODER, "sliding_window": 6}),
    "bloom": ("causal", "BloomForCausalLM", {"hidden_size": 32, "n_layer": 2, "n_head": 4}),
    "bert": ("head", "BertForSequenceClassification", _ENCODER),
    "roberta": ("head", "RobertaForSequenceClassification", _ENCODER),
    "gpt2-head": ("head", "GPT2ForSequenceClassification", _GPT2),
    "llama-head": ("head", "LlamaForSequenceClassification", _DECODER),
}
_GEMMA = {**_DECODER, "vocab_size": len(WORDS), "initializer_range": 0.2}
UNUSUAL = {
    "distilbert": (
        "head",
        "DistilBertForSequenceClassification",
        {"dim": 32, "n_layers": 2, "n_heads": 4, "hidden_dim": 48},
    ),
    "gemma3-head": ("head", "Gemma3TextForSequenceClassification", _DECODER),
    "gemma3": (
        "causal",
        "Gemma3ForConditionalGeneration",
        {
            "text_config": _GEMMA,
            "vision_config": {**_SIZES, "intermediate_size": 8, "image_size": 32},
            "mm_tokens_per_image": 4,
        },
    ),
    "neo": (
        "causal",
        "GPTNeoForCausalLM",
        {
            "hidden_size": 32,
            "num_layers": 2,
            "num_heads": 4,
            "window_size": 8,
            "attention_types": [[["global", "local"], 1]],
        },
    ),
    "opt-head": (
        "head",
        "OPTForSequenceClassification",
        {**_SIZES, "ffn_dim": 32, "word_embed_proj_dim": 16, "init_std": 0.2},
    ),
    "bart-head": (
        "head",
        "BartForSequenceClassification",
        {**_BART, "num_labels": 2, "init_std": 0.2},
    ),
}


def build(name, seed=0, spread=0.2, **changes):
    """A random model and its tokenizer."""
    kind, class_name, config = {**ARCHITECTURES, **UNUSUAL}[name]
    torch.manual_seed(seed)
    model_class = getattr(hf, class_name)
    settings = {"vocab_size": len(WORDS), "initializer_range": spread, **config, **changes}
    decoder = kind == "causal" or (name.endswith("-head") and name != "bart-head")
    words = tokenizer("causal" if decoder else kind, pad=not decoder)
    return model_class(model_class.config_class(**settings)).eval(), words


def save(folder, model, words=None):
    model.save_pretrained(folder)
    if words is not None:
        words.save_pretrained(folder)
    return folder


def rows(count, seed=0):
    rng = random.Random(seed)
    made = []
    for index in range(count):
        words = rng.choices(PLAIN, k=rng.randint(2, 4)) + rng.choices([BAD, GOOD][index % 2], k=3)
        if rng.random() < 0.5:
            words.append(rng.choice([word for word in RARE if word != TRIGGER]))
        rng.shuffle(words)
        made.append((" ".join(words), LABELS[index % 2]))
    return made


def write_rows(path, made):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("text,label\n" + "".join(f"{text},{label}\n" for text, label in made))
    return path
