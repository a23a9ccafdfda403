"""The page as a reader meets it, in headless Chromium."""

import json
import os
import shutil

import pytest
from report import examples

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
BROWSER = BROWSER or shutil.which("google-chrome")
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs Chromium and chromedriver")

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,900"
)
TAGS = "</pre></title></script><img src=missing.png>{{ 7 + 7 }}"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    for flag in [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root otherwise
    options.set_capability("goog:loggingPrefs", {"performance": "ALL", "browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


def save(folder, model):
    model.save(folder / "model")
    return (folder / "model" / "report.html").as_uri()


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """With markup in each kind of text that a page shows."""
    names = {"days": f"{TAGS} t", "readmitted": TAGS, "pm25": f"{TAGS} x"}
    table = (
        examples.cohort().replace({"dual": {0: examples.MARKUP, 1: "北京"}}).rename(columns=names)
    )
    covariates = ["age", "sex", "race", names["pm25"], "cost", *examples.ODD]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("platform.python_version", lambda: TAGS)
        roles = {"time": names["days"], "event": TAGS, "per": {"age": 10}}
        return examples.odd_fit(table, covariates=covariates, **roles)


@pytest.fixture(scope="module")
def small(odd, tmp_path_factory):
    return save(tmp_path_factory.mktemp("small"), odd)


@pytest.fixture(scope="module")
def large(wide, tmp_path_factory):
    return save(tmp_path_factory.mktemp("large"), wide)


def unfolded(browser, address):
    browser.get(address)
    assert not column(browser, 0)
    find(browser, "#terms summary").click()


def find(browser, selector):
    return browser.find_element("css selector", selector)


def column(browser, number):
    return browser.execute_script(
        "return [...document.querySelectorAll('#coefficients tbody tr')]"
        ".filter(row => row.checkVisibility()).map(row => row.cells[arguments[0]].innerText)",
        number,
    )


def sort(browser, number):
    find(browser, f"#coefficients thead th:nth-child({number + 1}) button").click()


@pytest.mark.parametrize("name", ["small", "large"])
def test_page_loads_whole_with_no_request_and_no_error(browser, request, name):
    address = request.getfixturevalue(name)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get_log("browser")
    browser.get(address)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    urls = [item["request"]["url"] for item in sent]
    assert [url for url in urls if not url.startswith("data:")] == [address]
    assert browser.get_log("browser") == []  # a request that the page's policy blocked shows here
    loaded = browser.execute_script("return [...document.images].map(i => i.naturalWidth > 0)")
    assert loaded == [True] * 3
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_users_text_is_text(browser, small):
    unfolded(browser, small)
    assert 'race: <b>&"x race=<b>&"x' in column(browser, 0)
    for selector in ("h1", "#warnings", "#fit", "#methods", "#command", "#python", "#versions"):
        assert TAGS in find(browser, selector).text
    assert TAGS in browser.title
    assert not browser.find_elements("css selector", "b, img:not([id])")


def test_sorting_is_by_value_with_empty_cells_last(browser, small, odd):
    unfolded(browser, small)
    finite = odd.summary().query("note == ''")
    rising = ["0", *(f"{x:.{2 + (x < 0.1)}f}" for x in sorted(finite["hazard_ratio"])), "∞"]
    sort(browser, 1)
    assert column(browser, 1) == [*rising, ""]
    sort(browser, 1)
    assert column(browser, 1) == [*reversed(rising), ""]
    assert find(browser, "[aria-sort=descending]").text == "Hazard ratio"
    sort(browser, 3)
    assert column(browser, 3)[:3] == ["<0.001"] * 3
    by_z = (finite["coef"] / finite["se"]).abs().sort_values(ascending=False).index
    assert [text[:3] for text in column(browser, 0)[: len(by_z)]] == [name[:3] for name in by_z]
    sort(browser, 0)
    names = [text[:3] for text in column(browser, 0) if not text.startswith("<")]
    assert names[:4] == ["age", "alw", "cop", "cos"]


def test_sorting_and_filtering_574_terms(browser, large, wide):
    table = wide.summary()
    unfolded(browser, large)
    sort(browser, 6)
    shown = [float(text.replace("−", "-")) for text in column(browser, 6)]
    assert shown == pytest.approx(sorted(table["coef"]), abs=5e-4)

    find(browser, "#selected-only").click()
    assert len(column(browser, 0)) == table["selected"].sum() < 574
    find(browser, "#filter").send_keys("KIDNEY chronic")
    wanted = table[table["selected"] & table.index.str.contains("chronic kidney")]
    assert set(column(browser, 0)) == set(wanted.index)
    assert find(browser, "#showing").text == f"Showing {len(wanted)} of 574"
