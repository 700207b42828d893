import os
import shutil

import pytest

NO_BACKGROUND_TRAFFIC = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    name = os.environ.get("KSLIT_BROWSER", "chromium")
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not on the PATH; install Chromium or set KSLIT_BROWSER")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(
            executable_path=shutil.which(name), args=NO_BACKGROUND_TRAFFIC
        )
        yield chromium
        chromium.close()
