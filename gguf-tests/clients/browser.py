"""Uses the page in headless Chromium. Usage: browser.py URL KEY FACT

FACT stands in notes.txt, and has a locker's code.
"""

import json
import sys

from chromium import launch
from playwright.sync_api import expect, sync_playwright

url, key, fact = sys.argv[1:]


def ask(text):
    page.get_by_label("Your message").fill(text)
    page.get_by_role("button", name="Send").click()


def attach(name, contents):
    page.set_input_files(
        "#file", {"name": name, "mimeType": "text/plain", "buffer": contents}
    )


with sync_playwright() as playwright:
    page = launch(playwright).new_page()
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(url)
    page.get_by_label("The server's API key").fill(key)
    page.get_by_role("button", name="Use key").click()
    expect(page.locator("#model")).to_contain_text("2,048 tokens")

    attach("paper.pdf", b"%PDF-1.4\n\xff\x00")
    expect(page.get_by_role("alert")).to_contain_text("is damaged")
    attach("long.txt", b"word " * 3000)
    expect(page.get_by_role("alert")).to_contain_text("no room for an answer")
    page.set_input_files("#file", ["other.txt", "notes.txt"])
    expect(page.locator("#tokens")).to_contain_text("Reading")
    ask("What code opens the locker by the boathouse?")
    expect(page.locator(".assistant .text")).to_contain_text("7319")
    first = page.locator(".sources blockquote").first
    expect(first).to_contain_text(fact)
    expect(first).to_contain_text("notes.txt, line")
    expect(page.locator(".user li")).to_have_text(["other.txt", "notes.txt"])
    expect(page.locator("#bytes")).to_contain_text("Stock llama.cpp: 80.0 MiB")

    page.get_by_role("button", name="New chat").click()
    ask("Write a very long story about a lighthouse.")
    expect(page.locator(".assistant .text p").first).to_be_visible()
    page.get_by_role("button", name="Stop").click()
    expect(page.locator(".note")).to_have_text("Stopped.")

    page.get_by_role("button", name="New chat").click()
    attach("old.txt", "Grüße aus Köln".encode("latin-1"))
    expect(page.get_by_role("alert")).to_contain_text("old.txt: the file is not UTF-8")

    # No model can be counted on to write this, so the answer is put in its place.
    html = "<img src=x onerror=alert(1)>"
    choice = {
        "delta": {"content": f"**bold** {html}", "reasoning_content": html},
        "sources": [{"text": html, "file": html, "place": "line 1"}],
    }
    stream = f"data: {json.dumps({'choices': [choice]})}\n\ndata: [DONE]\n\n"
    page.route("**/chat/completions", lambda route: route.fulfill(body=stream))
    page.get_by_role("button", name="New chat").click()
    attach(html, html.encode())
    ask(html)
    expect(page.locator(".text strong")).to_have_text("bold")
    expect(page.locator(".sources")).to_be_visible()
    assert page.locator("#log").text_content().count(html) == 6
    assert page.locator("img").count() == 0
    assert not errors and all(request.startswith(url) for request in requests)
