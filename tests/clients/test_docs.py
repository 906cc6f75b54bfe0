"""The examples in the README and the docs, as they stand."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.audio import are_at
from tests.support.processes import Server, eventually

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(scope="module")
def live():
    with Server() as server:
        yield server


def examples(language, server):
    text = "".join(page.read_text() for page in PAGES).replace("http://127.0.0.1:8000", server.url)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def output(tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    return lambda *command: subprocess.check_output(
        command, cwd=tmp_path, env=env, text=True, timeout=200
    )


@pytest.mark.needs("curl")
def test_shell_and_python_examples(live, output):
    scripts = examples("sh", live)
    [recording] = [s for s in scripts if s.startswith("sbldoa simulate talk.wav")]
    output("bash", "-ec", recording)
    uploads, streams = (output("bash", "-ec", s) for s in scripts if s.startswith("curl"))
    estimated, located = json.loads("[" + uploads.replace("}{", "},{") + "]")
    assert are_at(estimated["sources"], 60) and are_at(located["sources"], 60, 200)
    assert '"n_sources":2' in streams
    programs = [code for code in examples("python", live) if code.startswith("import")]
    printed = [output(sys.executable, "-c", code) for code in programs]
    assert len(printed) == 3 and all(printed)
    assert "60° ±" in printed[0] and "200° ±" in printed[0]


def test_the_first_steps_that_need_no_sound_card(output, tmp_path):
    scripts = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/start.md").read_text(), re.DOTALL)
    _, sonar, radio = (output("bash", "-ec", script) for script in scripts[-3:])
    rows = csv.DictReader((tmp_path / "events.csv").read_text().splitlines())
    assert [round(float(row["azimuth_deg"])) for row in rows] == [60, 200]
    assert [round(float(deg)) for deg in re.findall(r"^\d+ +([\d.]+)°", sonar, re.M)] == [70]
    assert radio.count(" MHz") == 3


@pytest.mark.needs("chromium")
def test_the_browser_example(live, page):
    page.goto(f"{live.url}/healthz")
    [code] = examples("js", live)
    page.evaluate(f"async () => {{ {code} }}")
    eventually(lambda: re.match(r"\d+°", page.title()))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)
