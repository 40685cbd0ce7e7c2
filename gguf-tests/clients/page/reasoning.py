"""The model reasons "Rain, perhaps.", and answers in Markdown. Usage: reasoning.py URL QUESTION"""

import sys

from browsers import ask, expect, in_each_browser

url, question = sys.argv[1:]


def use(page):
    ask(page, question)
    expect(page.locator(".note")).to_contain_text("tokens a second")
    expect(page.locator(".assistant .text")).to_have_text("Take a coat.")
    expect(page.locator(".assistant strong")).to_have_text("coat")
    expect(page.get_by_text("Rain, perhaps.")).to_be_hidden()
    page.get_by_text("Reasoning").click()
    expect(page.get_by_text("Rain, perhaps.")).to_be_visible()


in_each_browser(url, use)
