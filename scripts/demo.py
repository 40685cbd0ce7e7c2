"""Fills a form from a long text, at a tenth of the cache and with stock llama.cpp.

Usage: demo.py BINARY MODEL
"""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

TEXTS = Path(__file__).parent.parent / "src/profile/calibration"
PROSE = ["story-1", "essay", "story-2", "report", "story-3", "dialogue"]
FACTS = {
    "name of the lighthouse keeper": "Tobias",
    "number of the morning flight": "5185",
    "town of the kite festival": "Tillamere",
    "code of the garden gate": "60294",
}
QUESTION = "Fill in the form from the text above, as JSON."
SCHEMA = {
    "type": "object",
    "properties": {field: {"type": "string", "maxLength": 24} for field in FACTS},
    "required": list(FACTS),
    "additionalProperties": False,
}
LONGEST_CONTEXT = 4096
# The share of the context that the text fills, with room for the facts and the answer.
FILL = 0.7
SAMPLE_BYTES = 600
MIB = 1 << 20


def run(command: list[str], text: str = "") -> str:
    done = subprocess.run(
        command, input=text, stdout=subprocess.PIPE, text=True, check=False
    )
    if done.returncode != 0:
        sys.exit(done.returncode)
    return done.stdout


def prose(size: int) -> str:
    text = "\n\n".join((TEXTS / f"{name}.txt").read_text() for name in PROSE)
    return text[: text.rindex(". ", 0, size) + 1]


def with_facts(text: str) -> str:
    for number, (field, value) in enumerate(FACTS.items(), 1):
        place = text.index(". ", len(text) * number // (len(FACTS) + 2)) + 1
        text = f"{text[:place]} The {field} is {value}.{text[place:]}"
    return text


def filled(answer: str) -> list[str]:
    try:
        form = json.loads(answer)
    except json.JSONDecodeError:
        return ["(cut short)"] * len(FACTS)
    # A model's text may hold control characters, which are not for the terminal.
    return [json.dumps(form[field], ensure_ascii=False)[1:-1] for field in FACTS]


def column(result: dict[str, Any]) -> list[str]:
    timings = result["timings"]
    return [
        f"{result['cache']['bytes'] / MIB:.1f} MiB",
        f"{timings['prompt_per_second']:.0f} tokens/s",
        f"{timings['predicted_per_second']:.1f} tokens/s",
        "",
        *filled(result["text"]),
    ]


def main(binary: str, model: str) -> None:
    trained = json.loads(run([binary, "show", model, "--json"]))["context"]
    context = min(trained, LONGEST_CONTEXT)
    print(run([binary, "show", model, "-c", str(context)]))
    print(f"To chat: {shlex.join([binary, 'chat', model])} --budget 0.1\n")

    ask = [binary, "run", model, "-c", str(context), "--temp", "0", "--json"]
    ask += ["--cache-disk", "0"]  # A second demo is to time the reading too.
    sample = json.loads(run([*ask, "--stock", "--raw", "-n", "0"], prose(SAMPLE_BYTES)))
    size = int(FILL * context * SAMPLE_BYTES / sample["timings"]["prompt_n"])
    print(f'{len(FACTS)} facts are hidden in a long text. "{QUESTION}"\n', flush=True)
    ask += ["-p", QUESTION, "--json-schema", json.dumps(SCHEMA), "-n", "160"]
    columns = [
        ["", "KV cache", "reading", "writing", "", *FACTS],
        ["in the text", "", "", "", "", *FACTS.values()],
    ]
    for flags in (["--budget", "0.1"], ["--stock"]):
        result = json.loads(run(ask + flags, with_facts(prose(size))))
        columns.append([" ".join(flags), *column(result)])
    widths = [max(map(len, cells)) + 3 for cells in columns]
    for row in zip(*columns):
        print("".join(map(str.ljust, row, widths)).rstrip())
    if columns[-1][-len(FACTS) :] != list(FACTS.values()):
        print("\nThe model makes mistakes with its whole cache too; try a larger one.")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
