"""A browser for the checks of web pages."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from harness import expect
from playwright.sync_api import Browser, ConsoleMessage, Page, sync_playwright
from playwright.sync_api import expect as eventually


@contextmanager
def launched() -> Iterator[Browser]:
    program = shutil.which("chromium") or shutil.which("google-chrome")
    expect(program, "chromium is not on PATH: install it first")
    eventually.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@contextmanager
def faultless(page: Page, url: str, requests_may_fail: bool = False) -> Iterator[None]:
    """Meanwhile the page may raise no error, open no dialog, and load nothing from outside `url`."""
    faults: list[str] = []

    def note_error(message: ConsoleMessage) -> None:
        if message.type == "error" and not (requests_may_fail and "Failed to load" in message.text):
            faults.append(message.text)

    page.on("console", note_error)
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda sent: None if sent.url.startswith(url) else faults.append(sent.url))
    yield
    page.close()
    expect(not faults, f"the page had errors, or loaded from elsewhere: {faults}")
