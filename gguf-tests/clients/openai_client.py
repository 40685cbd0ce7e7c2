"""Drives a running server with OpenAI's own client. Usage: openai_client.py URL KEY"""

import json
import math
import sys

import openai
from checks import refused

url, key = sys.argv[1:]
client = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)
(model,) = [entry.id for entry in client.models.list()]
assert client.models.retrieve(model).id == model
question = [{"role": "user", "content": "Name three colours."}]


def chat(messages=question, **more):
    options = {"temperature": 0, "max_tokens": 24} | more
    return client.chat.completions.create(model=model, messages=messages, **options)


def said(**options):
    return chat(**options).choices[0].message.content


whole = chat()
text = whole.choices[0].message.content
assert len(text) > 20 and whole.choices[0].finish_reason == "length"
assert whole.usage.completion_tokens == 24
assert whole.usage.total_tokens == whole.usage.prompt_tokens + 24

chunks = list(chat(stream=True, stream_options={"include_usage": True}))
assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks[:-1]) == text
assert chunks[0].choices[0].delta.role == "assistant" and len(chunks) > 20
assert chunks[-2].choices[0].finish_reason == "length"
assert chunks[-1].choices == [] and chunks[-1].usage.completion_tokens == 24

parts = [{"role": "user", "content": [{"type": "text", "text": "Name three colours."}]}]
assert said(messages=parts) == text
stopped = chat(stop=[text[10:16]]).choices[0]
assert stopped.message.content == text[: text.index(text[10:16])]
assert stopped.finish_reason == "stop"
assert said(temperature=1.5, seed=3) == said(temperature=1.5, seed=3)
assert said(temperature=1.5, seed=3) != said(temperature=1.5, seed=4)

opening = [*question, {"role": "assistant", "content": "The capital of France is"}]
assert said(messages=opening).startswith(" Paris")

schema = {
    "type": "object",
    "properties": {"colour": {"enum": ["teal", "ochre"]}, "warm": {"type": "boolean"}},
    "required": ["colour", "warm"],
    "additionalProperties": False,
}
wanted = {"type": "json_schema", "json_schema": {"name": "paint", "schema": schema}}
paint = json.loads(said(response_format=wanted, max_tokens=80))
assert paint["colour"] in ("teal", "ochre") and isinstance(paint["warm"], bool)
assert said(response_format={"type": "json_object"}).startswith("{")

plain = {"model": model, "prompt": "The capital of France is", "temperature": 0}
text = client.completions.create(**plain, max_tokens=8).choices[0].text
pieces = client.completions.create(**plain, max_tokens=8, stream=True)
assert "Paris" in text and "".join(piece.choices[0].text for piece in pieces) == text

scored = client.completions.create(**plain, max_tokens=8, logprobs=2).choices[0]
assert "".join(scored.logprobs.tokens) == text
assert [
    max(top.values()) for top in scored.logprobs.top_logprobs
] == scored.logprobs.token_logprobs

scored = chat(logprobs=True, top_logprobs=20).choices[0]
assert (
    "".join(entry.token for entry in scored.logprobs.content) == scored.message.content
)
for entry in scored.logprobs.content:
    assert entry.top_logprobs[0].token == entry.token and len(entry.top_logprobs) == 20
    assert 0.2 < sum(math.exp(other.logprob) for other in entry.top_logprobs) < 1.001
chunks = chat(logprobs=True, top_logprobs=20, stream=True)
assert [
    entry for chunk in chunks for entry in chunk.choices[0].logprobs.content
] == scored.logprobs.content

several = chat(n=3, temperature=1.5, seed=3, max_tokens=8)
texts = [choice.message.content for choice in several.choices]
assert len(set(texts)) == 3 and several.usage.prompt_tokens == whole.usage.prompt_tokens
streamed = ["", "", ""]
for chunk in chat(n=3, temperature=1.5, seed=3, max_tokens=8, stream=True):
    streamed[chunk.choices[0].index] += chunk.choices[0].delta.content or ""
assert streamed == texts

# SmolLM2's token 2 ends an answer.
assert said(logit_bias={"2": 100}) == ""
assert said(extra_body={"grammar": 'root ::= "mauve" | "taupe"'}) in ("mauve", "taupe")

assert refused(openai.BadRequestError, lambda: chat(n=99)).param == "n"
too_long = [{"role": "user", "content": "word " * 3000}]
error = refused(openai.BadRequestError, lambda: chat(too_long, stream=True))
assert error.code == "context_length_exceeded"
refused(openai.AuthenticationError, client.with_options(api_key="wrong").models.list)
