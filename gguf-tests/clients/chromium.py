"""Starts headless Chromium."""

import os
import shutil

from playwright.sync_api import expect


def launch(playwright):
    names = [
        os.environ.get("CHROMIUM", "chromium"),
        "chromium-browser",
        "google-chrome",
    ]
    expect.set_options(timeout=120_000)
    return playwright.chromium.launch(
        executable_path=next(filter(None, map(shutil.which, names)))
    )
