"""Starts headless browsers, and does on the page what a user would."""

import os
import shutil

from playwright.sync_api import expect, sync_playwright

PHONE = {"width": 360, "height": 640}
DESK = {"width": 1280, "height": 800}
QUIET_FIREFOX = {
    "app.update.enabled": False,
    "app.normandy.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "toolkit.telemetry.enabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
}

expect.set_options(timeout=60_000)


def find(variable, *names):
    return next(filter(None, map(shutil.which, [os.environ.get(variable, ""), *names])))


def chromium(playwright):
    path = find("CHROMIUM", "chromium", "chromium-browser", "google-chrome")
    return playwright.chromium.launch(executable_path=path)


def firefox(playwright):
    return playwright.firefox.launch(
        channel="moz-firefox",
        executable_path=find("FIREFOX", "firefox-esr", "firefox"),
        firefox_user_prefs=QUIET_FIREFOX,
    )


def in_each_browser(url, use):
    """The page must load nothing from elsewhere, and never be wider than its window."""
    with sync_playwright() as playwright:
        for launch in [chromium, firefox]:
            browser = launch(playwright)
            for viewport in [DESK, PHONE]:
                visit(browser.new_context(viewport=viewport).new_page(), url, use)
            browser.close()


def visit(page, url, use):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(url)
    use(page)
    assert not errors, errors
    assert all(request.startswith((url, "data:")) for request in requests), requests
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    expect(button(page, "Send")).to_be_in_viewport(ratio=1)


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def ask(page, text):
    page.get_by_label("Your message").fill(text)
    button(page, "Send").click()
