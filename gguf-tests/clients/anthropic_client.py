"""Drives a running server with Anthropic's own client. Usage: anthropic_client.py URL KEY"""

import sys

import anthropic
from checks import refused

url, key = sys.argv[1:]
client = anthropic.Anthropic(base_url=url, api_key=key, max_retries=0)
question = {"role": "user", "content": "How warm is it in Oslo?"}
city = {"type": "string", "maxLength": 20}
tools = [
    {
        "name": "temperature",
        "description": "The temperature in a city",
        "input_schema": {
            "type": "object",
            "properties": {"city": city},
            "required": ["city"],
            "additionalProperties": False,
        },
    }
]


def send(stream, **options):
    options = {"model": "any", "max_tokens": 40} | options
    if not stream:
        return client.messages.create(**options)
    with client.messages.stream(**options) as events:
        return events.get_final_message()


plain = {
    "system": [{"type": "text", "text": "Be polite."}],
    "messages": [{"role": "user", "content": "What is the capital of France?"}],
}
counted = client.messages.count_tokens(model="any", **plain).input_tokens
for stream in [False, True]:
    answer = send(stream, **plain)
    (block,), usage = answer.content, answer.usage
    assert "Paris" in block.text and answer.stop_reason == "end_turn", answer
    assert usage.input_tokens + usage.cache_read_input_tokens == counted
    stopped = send(stream, **plain, stop_sequences=["Paris"])
    assert (stopped.stop_reason, stopped.stop_sequence) == ("stop_sequence", "Paris")
    assert stopped.content[0].text == block.text.split("Paris")[0]
    assert send(stream, **plain, max_tokens=2).stop_reason == "max_tokens"

    choice = {"type": "tool", "name": "temperature"}
    first = send(stream, messages=[question], tools=tools, tool_choice=choice)
    (call,) = first.content
    assert (first.stop_reason, call.input) == ("tool_use", {"city": "Oslo"}), first
    result = {
        "type": "tool_result",
        "tool_use_id": call.id,
        "content": "It is 17 degrees in Oslo.",
    }
    turns = [
        question,
        {"role": "assistant", "content": first.content},
        {"role": "user", "content": [result]},
    ]
    assert "17" in send(stream, messages=turns, tools=tools).content[0].text

too_long = [{"role": "user", "content": "word " * 5000}]
assert client.messages.count_tokens(model="any", messages=too_long).input_tokens > 5000
assert (
    "prompt is too long"
    in refused(anthropic.BadRequestError, lambda: send(True, messages=too_long)).message
)
image = [{"role": "user", "content": [{"type": "image", "source": {}}]}]
assert (
    "image"
    in refused(anthropic.BadRequestError, lambda: send(False, messages=image)).message
)
client = client.with_options(api_key="wrong")
refused(anthropic.AuthenticationError, lambda: send(False, **plain))
