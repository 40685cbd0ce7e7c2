"""Asks about a.png, and prints each answer as JSON. Usage: picture.py URL QUESTION"""

import json
import sys
from pathlib import Path

from browsers import ask, expect, in_each_browser

url, question = sys.argv[1:]


def use(page):
    page.set_input_files("#file", Path("a.png").resolve())
    expect(page.locator("#files img")).to_be_visible()
    ask(page, question)
    expect(page.locator(".note")).to_contain_text("tokens a second")
    print(json.dumps(page.evaluate(ANSWER)))
    page.reload()
    expect(page.locator(".user img")).to_have_js_property("naturalWidth", 256)


ANSWER = """async () => {
    const { Storage } = await import("/page/storage.js");
    return (await new Storage(() => {}, () => {}).load())[0].turns[0].answer;
}"""
in_each_browser(url, use)
