"""Asks SmolLM3 about 16,000 tokens of a novel, with model-written facts hidden in them.

Usage: long_document.py BINARY MODEL NOVEL parts|folded|whole|full

For the first two, the model's trained context is set to 4,096. Each question is the
first of its chat, and gets one line of JSON. The answers are left for a reader to judge.
"""

import json
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

LETTERS = 65_500
SAME_WORDS = {
    "The safe in the bakery opens with the number 58214.": "Which number opens the safe in the bakery?",
    "The meteorite was found near Kestenbury.": "Near which place was the meteorite found?",
    "The school's tortoise is called Lumander.": "What is the school's tortoise called?",
    "The postcode of the zoo is 73916.": "What is the postcode of the zoo?",
    "The oldest windmill stands in the town of Pellewick.": "In which town does the oldest windmill stand?",
    "The drummer of the jazz band is called Zolique.": "What is the drummer of the jazz band called?",
}
OTHER_WORDS = {
    "The ferry to the islands leaves from pier 462.": "Where do I board the boat to the isles?",
    "The author of the cookery book is Renabor.": "Who wrote the collection of recipes?",
    "The new airport is being built at Hollingsea.": "Where is the future airfield under construction?",
    "The physician charges 37 guineas for a visit.": "How much does it cost to see the doctor?",
    "The automobile was purchased from Mr. Fenielle.": "Who sold the car?",
    "The chocolate museum is in the city of Wendaford.": "Where can one see an exhibition about cocoa sweets?",
}
MENTIONS = [
    "A hot-air balloon came down in a field near Askamoor.",
    "That spring a balloon landed on the church roof at Brinovale.",
    "The people of Caldithorpe saw a striped balloon land in their market.",
    "A balloon with two passengers touched down beside the lake at Elmercombe.",
    "At Morvewick a balloon landed among the sheep.",
]
OTHERS = [
    "List all the places where a balloon landed.",
    "What is the serial number of the telescope?",
    "What is the name of Sherlock Holmes's dentist?",
    "Summarize the text.",
]
SHORTER = ["--override-kv", "smollm3.context_length=int:4096"]
WAYS = {
    "parts": SHORTER,
    "folded": [*SHORTER, "-c", "17408"],
    "whole": ["-c", "17408"],
    "full": ["-c", "17408", "--budget", "1"],
}
FLAGS = ["-t", "2", "--temp", "0", "-n", "400", "--reasoning", "off"]

Ask = Callable[[str], dict[str, Any]]


def document(novel: str, facts: list[str]) -> str:
    text = novel[novel.index("To Sherlock Holmes she is") :][:LETTERS]
    paragraphs = text.split("\n\n")[:-1]
    for sentences, offset in [(facts, 0.5), (MENTIONS, 0.3)]:
        for number, sentence in enumerate(sentences):
            at = int(len(text) * (number + offset) / len(sentences))
            paragraphs[text.count("\n\n", 0, at)] += f" {sentence}"
    return "\n\n".join(paragraphs)


def by_run(command: list[str], text: str) -> Ask:
    def ask(question: str) -> dict[str, Any]:
        line = [*command, "-f", "-", "-p", question, "--json"]
        done = subprocess.run(
            line, input=text.encode(), stdout=subprocess.PIPE, check=True
        )
        return {**json.loads(done.stdout), "cache": None}

    return ask


@contextmanager
def by_server(command: list[str], text: str) -> Iterator[Ask]:
    """It keeps the text in memory, and so reads less of it again than `run` would."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    line = [*command, "-np", "1", "--port", "0"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as server:
        said = next(said for said in server.stderr or [] if "listening on" in said)

        def ask(question: str) -> dict[str, Any]:
            body = {"messages": [{"role": "user", "content": f"{text}\n\n{question}"}]}
            url = f"{said.split()[-1]}/v1/chat/completions"
            reply = json.load(opener.open(url, json.dumps(body).encode()))
            answer = reply["choices"][0]["message"]["content"]
            return {"text": answer, "timings": reply["timings"]}

        try:
            yield ask
        finally:
            server.terminate()


def report(ask: Ask, questions: list[str]) -> None:
    for question in questions:
        started = time.monotonic()
        answer = ask(question)
        seconds = round(time.monotonic() - started)
        result = {"question": question, "seconds": seconds, **answer}
        print(json.dumps(result), flush=True)


def main(binary: str, model: str, novel: str, way: str) -> None:
    facts = [fact for pair in zip(SAME_WORDS, OTHER_WORDS) for fact in pair]
    text = document(Path(novel).read_text(encoding="utf-8"), facts)
    questions = [*SAME_WORDS.values(), *OTHER_WORDS.values(), *OTHERS]
    flags = [model, *WAYS[way], *FLAGS]
    if way == "parts":
        report(by_run([binary, "run", *flags], text), questions)
    else:
        with by_server([binary, "serve", *flags], text) as ask:
            report(ask, questions)


if __name__ == "__main__":
    main(*sys.argv[1:])
