"""Asks about two files, and goes on after a reload. Usage: main_path.py URL KEY FACT

FACT stands in notes.txt, and has a locker's code.
"""

import sys
from pathlib import Path

from browsers import ask, button, expect, in_each_browser

url, key, fact = sys.argv[1:]
NAMES = ["other.txt", "notes.txt"]


def use(page):
    page.get_by_label("The server's API key").fill(key)
    button(page, "Use key").click()
    expect(page.locator("#model")).to_contain_text("2,048 tokens")
    page.set_input_files("#file", [Path(name).resolve() for name in NAMES])
    ask(page, "What code opens the locker by the boathouse?")
    expect(page.locator(".note")).to_contain_text("tokens a second")
    expect(page.locator("#bytes")).to_contain_text("Stock llama.cpp: 80.0 MiB")

    page.reload()
    expect(page.locator(".assistant .text")).to_contain_text("7319")
    expect(page.locator(".user li")).to_have_text(NAMES)
    first = page.locator(".sources blockquote").first
    expect(first).to_contain_text(fact)
    expect(first).to_contain_text("notes.txt, line")
    ask(page, "When does the ferry leave?")
    expect(page.locator(".assistant .text").nth(1)).to_contain_text("noon")

    button(page, "New chat").click()
    ask(page, "Write a very long story about a lighthouse.")
    expect(page.locator(".assistant .text p").first).to_be_visible()
    button(page, "Stop").click()
    expect(page.locator(".note")).to_have_text("Stopped.")
    if button(page, "Chats").is_visible():
        button(page, "Chats").click()
    button(page, "What code opens the locker by the boathouse?").click()
    expect(page.locator(".note")).to_have_count(2)


in_each_browser(url, use)
