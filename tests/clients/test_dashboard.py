import csv
import math

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.server.test_streams import push
from tests.support.audio import LINE, scene
from tests.support.processes import Server, eventually

pytestmark = pytest.mark.needs("chromium")
expect.set_options(timeout=20_000)


def angle_on_screen(page, selector):
    """Where an element really is, seen from the compass's centre."""
    return page.evaluate(
        """(selector) => {
            const box = (s) => document.querySelector(s).getBoundingClientRect();
            const [a, b] = [box("#compass"), box(selector)];
            const x = b.x + b.width / 2 - a.x - a.width / 2;
            const y = a.y + a.height / 2 - b.y - b.height / 2;
            return (Math.atan2(y, x) * 180 / Math.PI + 360) % 360;
        }""",
        selector,
    )


def shown_deg(page, column=2):
    return float(page.inner_text(f"#tracks td:nth-child({column})").rstrip("°"))


def test_it_shows_the_right_angles_takes_settings_and_reconnects(page, wav):
    arguments = "--file", wav(scene(60, 30)), "--array", "ring:4:0.032", "--token", "sesame"
    with Server(*arguments) as server:
        server.http.headers["Authorization"] = "Bearer sesame"
        page.goto(server.url)
        page.keyboard.type("sesame\n")
        assert (shown_deg(page), shown_deg(page, 4)) == pytest.approx((60, 30), abs=3)
        assert angle_on_screen(page, ".badge") == pytest.approx(60, abs=3)
        assert angle_on_screen(page, ".microphone:nth-of-type(2)") == pytest.approx(90, abs=1)
        outline = page.get_attribute(".spectrum", "d")[1:].split("Z")[0].split("L")
        x, y = max((np.array(point.split(","), float) for point in outline), key=np.linalg.norm)
        assert math.degrees(math.atan2(-y, x)) == pytest.approx(60, abs=4)

        page.focus("[name=low]")  # From here on by keyboard alone.
        for key in "5", "0", "0", "Tab", "Tab", "2", "Tab", "ArrowRight":
            page.keyboard.press(key)
        wanted = {"band_hz": [500, 7000], "n_sources": 2, "sensitivity_db": 1}
        eventually(lambda: wanted.items() <= server.stream().items())
        with page.expect_download() as download:
            page.press("#download", "Enter")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert float(rows[-1]["azimuth_deg"]) == pytest.approx(60, abs=3)
    expect(page.locator("body")).to_have_class("stale")
    expect(page.locator("#state")).to_have_text("Reconnecting")
    with Server(*arguments, port=server.port):
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.locator("body")).not_to_have_class("stale")


def test_streams_faults_ambiguity_and_a_dropped_recording(page, server, wav):
    server.create("a")
    server.create("line", array=LINE.to_dict())
    page.goto(server.url)
    page.select_option("#stream", "line")
    expect(page.locator("#legend")).to_contain_text("front from back")
    faulty = scene(array=LINE, seconds=4) * np.float32([1, 0, 1, 1])
    faulty[:, 3] = np.clip(faulty[:, 3], -0.05, 0.05)
    push(server, "line", faulty)
    expect(page.locator("#levels li")).to_contain_text(["dB", "dead", "dB", "clipping"])
    expect(page.locator(".twin")).to_have_count(1)
    assert angle_on_screen(page, ".twin") == pytest.approx(300, abs=3)

    name, content = "=<img src=x>.wav", wav(scene(130, array=LINE)).read_bytes()
    transfer = page.evaluate_handle(
        """([name, bytes]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        [name, list(content)],
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})
    expect(page.locator("#recording")).to_contain_text(f"Showing {name}")
    eventually(lambda: abs(shown_deg(page) - 130) < 3)
    with page.expect_download() as download:
        page.click("#download")
    assert download.value.path().read_text().splitlines()[1].startswith(f'"\'{name}"')
    page.set_input_files("#file", {"name": "x.wav", "mimeType": "audio/wav", "buffer": b"no"})
    expect(page.locator("#notice")).to_contain_text("Cannot read x.wav")


def test_the_simulated_scene_on_a_phone_in_both_themes(page):
    with Server() as server:
        page.set_viewport_size({"width": 340, "height": 700})
        page.goto(server.url)
        expect(page.locator(".truth")).to_have_count(3)
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        colours = set()
        for scheme in "light", "dark":
            page.emulate_media(color_scheme=scheme)
            colours.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(colours) == 2
