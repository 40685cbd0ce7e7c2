"""Draws a number in a picture. Usage: draw_number.py NUMBER FILE"""

import sys

from page.browsers import chromium
from playwright.sync_api import sync_playwright

with sync_playwright() as playwright:
    page = chromium(playwright).new_page(viewport={"width": 1024, "height": 256})
    page.set_content(f"<center style='font: 160px sans-serif'>{int(sys.argv[1])}")
    page.screenshot(path=sys.argv[2])
