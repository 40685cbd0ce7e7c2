"""Asks about a.png on the page, and prints the message that was sent. Usage: browser_picture.py URL"""

import json
import sys

from chromium import launch
from playwright.sync_api import expect, sync_playwright

with sync_playwright() as playwright:
    page = launch(playwright).new_page()
    page.goto(sys.argv[1])
    page.set_input_files("#file", "a.png")
    expect(page.locator("#files")).to_contain_text("a.png")
    page.get_by_label("Your message").fill("Well?")
    with page.expect_request(lambda sent: "Well?" in (sent.post_data or "")) as asked:
        page.get_by_role("button", name="Send").click()
    expect(page.locator(".note")).to_contain_text("tokens a second")
    print(json.dumps(asked.value.post_data_json["messages"][0]["content"]))
