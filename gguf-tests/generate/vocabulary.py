"""The vocabulary of every model: token N is byte N, and a few more follow."""

from collections.abc import Sequence

from gguf import GGUFWriter, TokenType

BOS = "<|begin_of_text|>"
EOS = "<|end_of_text|>"
CONTROL = [BOS, EOS, "<|im_start|>", "<|im_end|>"]

CHAT_TEMPLATE = (
    "{% for message in messages %}"
    "{{ '<|im_start|>' + message['role'] + '\\n' }}"
    "{{ message['content'] + '<|im_end|>\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)


def byte_tokens() -> list[str]:
    """Spells each byte as GPT-2 does: as itself if visible, else from U+0100 up."""
    visible = {*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)}
    stand_ins = iter(range(0x100, 0x200))
    return [chr(byte if byte in visible else next(stand_ins)) for byte in range(256)]


BYTES = byte_tokens()
# llama.cpp wants at least one merge. UTF-8 has no byte 0xFF, so this one never applies.
MERGE = (BYTES[0xFF], BYTES[0xFF])
TOKENS = [*BYTES, *CONTROL, "".join(MERGE)]
SIZE = len(TOKENS)


def add_to(
    writer: GGUFWriter,
    control: Sequence[str] = (),
    added: Sequence[str] = (),
    template: str = CHAT_TEMPLATE,
) -> None:
    """Adds the tokenizer, with any more tokens of two kinds, and a chat template."""
    writer.add_tokenizer_model("gpt2")
    # Unlike Llama's, this one gives back the spaces before punctuation.
    writer.add_tokenizer_pre("qwen2")
    writer.add_token_list([*TOKENS, *control, *added])
    writer.add_token_types(
        [TokenType.CONTROL if t in CONTROL else TokenType.NORMAL for t in TOKENS]
        + [TokenType.CONTROL] * len(control)
        + [TokenType.USER_DEFINED] * len(added)
    )
    writer.add_token_merges([" ".join(MERGE)])
    writer.add_token_type_count(1)  # BERT does not load without it.
    writer.add_bos_token_id(TOKENS.index(BOS))
    writer.add_eos_token_id(TOKENS.index(EOS))
    writer.add_add_bos_token(True)
    writer.add_chat_template(template)
