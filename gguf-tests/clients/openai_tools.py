"""A tool's round trip in both of OpenAI's protocols. Usage: openai_tools.py URL KEY"""

import json
import sys

import openai

url, key = sys.argv[1:]
client = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)
question = {"role": "user", "content": "How warm is it in Oslo?"}
city = {"type": "string", "maxLength": 20}
function = {
    "name": "temperature",
    "description": "The temperature in a city",
    "parameters": {
        "type": "object",
        "properties": {"city": city},
        "required": ["city"],
        "additionalProperties": False,
    },
    "strict": True,
}
result = "It is 17 degrees in Oslo."


def chat(stream, **options):
    options |= {
        "model": "any",
        "max_tokens": 40,
        "parallel_tool_calls": False,
        "tools": [{"type": "function", "function": function}],
    }
    if not stream:
        return client.chat.completions.create(**options).choices[0]
    with client.chat.completions.stream(**options) as events:
        return events.get_final_completion().choices[0]


def respond(stream, **options):
    options = {"model": "any", "max_output_tokens": 40} | options
    if not stream:
        return client.responses.create(**options)
    with client.responses.stream(**options) as events:
        seen = list(events)
    assert [event.sequence_number for event in seen] == list(range(len(seen)))
    text = "".join(e.delta for e in seen if e.type == "response.output_text.delta")
    assert text == seen[-1].response.output_text
    return seen[-1].response


for stream in [False, True]:
    first = chat(stream, messages=[question], tool_choice="required")
    (call,) = first.message.tool_calls
    assert first.finish_reason == "tool_calls" and not first.message.content
    assert call.function.name == "temperature"
    assert json.loads(call.function.arguments) == {"city": "Oslo"}, call
    answered = {"role": "tool", "tool_call_id": call.id, "content": result}
    second = chat(stream, messages=[question, first.message, answered])
    assert "17" in second.message.content, second

    tools = [{"type": "function", **function}, {"type": "web_search"}]
    choice = {"type": "function", "name": "temperature"}
    first = respond(stream, input=question["content"], tools=tools, tool_choice=choice)
    (call,) = first.output
    assert first.status == "completed" and json.loads(call.arguments) == {
        "city": "Oslo"
    }
    answered = {
        "type": "function_call_output",
        "call_id": call.call_id,
        "output": result,
    }
    second = respond(stream, input=[question, call, answered], tools=tools)
    assert "17" in second.output_text, second
    assert second.usage.input_tokens_details.cached_tokens >= first.usage.input_tokens

    cut = respond(
        stream, input="Name colours.", instructions="Be long.", max_output_tokens=3
    )
    assert (cut.status, cut.usage.output_tokens) == ("incomplete", 3)
    assert cut.incomplete_details.reason == "max_output_tokens"
    form = {"type": "json_schema", "name": "one", "schema": {"enum": ["teal"]}}
    assert (
        json.loads(
            respond(stream, input="A colour?", text={"format": form}).output_text
        )
        == "teal"
    )

try:
    client.responses.create(model="any", input="And?", previous_response_id=cut.id)
    raise AssertionError("a response that was never stored was taken")
except openai.BadRequestError as error:
    assert error.param == "previous_response_id"
