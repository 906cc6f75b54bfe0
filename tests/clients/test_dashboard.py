"""The dashboard on live streams."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect
from pytest import approx

from sbldoa import Array
from sbldoa_client import Client
from tests.clients.browsing import (
    angle_on_screen,
    csv_rows,
    drag,
    drawn_deg,
    drawn_lines,
    has,
    number,
    on_compass,
    press,
    swipe,
    table,
    visit,
)
from tests.radio import iq
from tests.support import faults, snapshots
from tests.support.audio import LINE, RATE, arriving, band_noise, noisy, scene
from tests.support.processes import NO_UPLOADS, Server, eventually, patched, push

pytestmark = pytest.mark.needs("chromium")


def peak_deg(page, selector, path=None):
    """The middle of the directions in which an outline on the compass is near its furthest out."""
    outline = (path or page.get_attribute(selector, "d"))[1:].split("Z")[0].split("L")
    points = np.array([point.split(",") for point in outline], float) @ [1, -1j]
    return np.angle(points[abs(points) > 0.99 * abs(points).max()].sum(), deg=True)


def test_a_first_start_shows_its_progress_and_then_the_stream(page, tmp_path):
    launcher = patched(
        "import os, time\n"
        "from sbldoa.server import compilation\n"
        "def slowly(real=compilation.compile_pipeline):\n"
        "    [observe] = compilation.hooks.observers\n"
        "    observe(compilation.separator.warm_up, False)\n"
        f"    while not os.path.exists('{tmp_path}/done'):\n"
        "        time.sleep(0.05)\n"
        "    observe(compilation.separator.warm_up, True)\n"
        "    real()\n"
        "compilation.compile_pipeline = slowly\n"
    )
    with Server(*NO_UPLOADS, launcher=launcher, wait=False) as server:
        eventually(lambda: "Compiling" in server.log)
        page.goto(server.url)
        expect(page.locator("#compiling")).to_contain_text(re.compile(r"only once: \d+% after"))
        expect(page.locator("#compiling progress")).to_be_visible()
        expect(page.locator("#state")).to_have_text("Compiling")
        (tmp_path / "done").touch()
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.locator("#compiling")).to_be_hidden()


def test_the_beamformer_is_drawn_while_it_is_asked_for(page, server):
    server.create("a")
    visit(page, server, "a")
    page.check("#beamformer")
    # It is read once, since the page clears it when the audio has ended.
    path = eventually(
        lambda: push(server, "a", scene(60)) and page.get_attribute(".beamformer", "d")
    )
    assert peak_deg(page, ".beamformer", path) == approx(60, abs=4)
    page.uncheck("#beamformer")
    expect(page.locator(".beamformer")).to_have_attribute("d", "")


def test_angles_agree_everywhere_as_azimuths_and_as_bearings(page, server):
    server.create("a")
    visit(page, server, "a")
    push(server, "a", scene(60, 30))
    [row] = table(page, 1)
    assert [number(row["Azimuth"]), number(row["Elev."])] == approx([60, 30], abs=3)
    assert angle_on_screen(page, ".badge") == approx(60, abs=3)
    assert angle_on_screen(page, ".microphone:nth-of-type(2)") == approx(90, abs=1)
    assert peak_deg(page, ".spectrum") == approx(60, abs=4)
    assert np.median(drawn_deg(page, "#waterfall", 0, 360)) == approx(60, abs=4)
    assert np.median(drawn_deg(page, "#elevations", 0, 90)) == approx(30, abs=4)

    page.check("#north-up")
    expect(page.locator("#tracks")).to_contain_text("Bearing")
    assert number(table(page, 1)[0]["Bearing"]) == approx(30, abs=3)
    page.fill("#north", "0")
    page.keyboard.press("Enter")
    eventually(lambda: angle_on_screen(page, ".badge") == approx(150, abs=3))
    assert np.median(drawn_deg(page, "#waterfall", 0, 360)) == approx(300, abs=4)
    last = csv_rows(page)[-1]
    assert [float(last["azimuth_deg"]), float(last["bearing_deg"])] == approx([60, 300], abs=3)
    clock = datetime.fromisoformat(last["clock_time"])
    assert abs(clock - datetime.now(UTC)) < timedelta(minutes=5)
    assert clock.utcoffset() == timedelta(hours=5.5)
    page.reload()
    expect(page.locator("#sweep")).to_be_enabled()
    press(page, "from", "10 Tab 40 Enter")
    has(server, ignore_sectors_deg=[[320, 350]])
    expect(page.locator("#sectors")).to_contain_text("10° to 40°")


def test_settings_by_keyboard_and_sectors_by_dragging(page, server):
    server.create("a")
    visit(page, server, "a")
    press(page, "low", "500 Tab Tab 2 Tab ArrowRight Tab 7 Tab Tab Tab Space")
    has(server, band_hz=[500, 7000], n_sources=2, sensitivity_db=1, hold_s=7, speech_only=True)

    for count, angles_deg in enumerate([(40, 0, 330), (90, 180, 250, 300)], 1):
        drag(page, *(on_compass(page, angle_deg) for angle_deg in angles_deg))
        expect(page.locator("#sectors li")).to_have_count(count)
    sectors_deg = np.array(server.stream("a")["ignore_sectors_deg"])
    assert sectors_deg == approx(np.array([[330, 40], [90, 300]]), abs=1)
    page.locator("#sectors button").last.click()
    has(server, ignore_sectors_deg=sectors_deg[:1].tolist())
    expect(page.locator("#sectors li")).to_have_count(1)
    assert angle_on_screen(page, ".ignored") == approx(5, abs=5)

    expect(page.locator("#hearing")).to_contain_text("serve --listen")
    expect(page.locator("#listen")).to_be_disabled()
    page.mouse.click(*on_compass(page, 70))
    expect(page.locator("#notice")).to_contain_text("serve --listen")


def test_on_a_phone_notices_are_in_view_and_go_with_the_stream(phone, server):
    server.create("a")
    server.create("b")
    visit(phone, server, "a")
    push(server, "a", scene() * np.float32([1, 1, -1, 1]))
    press(phone, "low", "9000 Enter")
    expect(phone.locator("#notice")).to_contain_text("Band runs from 9000")
    expect(phone.locator("[name=low]")).to_have_attribute("aria-invalid", "true")
    expect(phone.locator("#misfit code").first).to_have_text("sbldoa check")
    assert phone.evaluate("scrollY") > 500
    for notice in "#notice", "#misfit":
        expect(phone.locator(notice)).to_be_in_viewport(ratio=0.99)
    assert phone.evaluate("document.documentElement.scrollWidth") == 320
    phone.select_option("#stream", "b")
    for notice in "#notice", "#misfit":
        expect(phone.locator(notice)).to_be_hidden()

    phone.tap("#sweep")
    swipe(phone, *(on_compass(phone, angle_deg) for angle_deg in (100, 120, 150)))
    [sector_deg] = eventually(lambda: server.stream("b")["ignore_sectors_deg"])
    assert sector_deg == approx([100, 150], abs=2)

    background = phone.locator("body").evaluate("(body) => getComputedStyle(body).backgroundColor")
    phone.tap("#theme")
    expect(phone.locator("body")).not_to_have_css("background-color", background)


def test_lines_faulty_channels_ambisonics_and_spheres(page, server):
    corners_m = 0.025 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    server.create("line", array=LINE.to_dict())
    server.create("ambix", array="ambix-1")
    server.create("sphere", array=Array(corners_m, body="sphere").to_dict())
    visit(page, server, "line")
    expect(page.locator("#legend")).to_contain_text("front from back")
    expect(page.locator("#elevations")).to_be_hidden()
    faulty = scene(array=LINE, seconds=4) * np.float32([1, 0, 1, 1])
    faulty[:, 3] = np.clip(faulty[:, 3], -0.05, 0.05)
    push(server, "line", faulty)
    expect(page.locator("#levels li")).to_contain_text(["dB", "dead", "dB", "clipping"])
    assert angle_on_screen(page, ".twin") == approx(300, abs=3)

    page.select_option("#stream", "ambix")
    expect(page.locator(".microphone text")).to_have_text(list("WYZX"))
    assert angle_on_screen(page, ".microphone:nth-of-type(2)") == approx(90, abs=1)
    push(server, "ambix", noisy(faults.ambix(band_noise(), 130, -25), 30))
    expect(page.locator(".mark")).to_have_text("1▾")
    assert np.median(drawn_deg(page, "#elevations", -90, 90)) == approx(-25, abs=5)

    page.select_option("#stream", "sphere")
    expect(page.locator(".microphone.under text")).to_have_text(["1", "2"])
    expect(page.locator(".body")).to_be_visible()


def test_a_radio_track_has_its_frequency_and_the_band_is_in_megahertz(page, server):
    radio = {"sample_rate": iq.RATE, "center_frequency_hz": iq.CENTRE_HZ}
    server.create("a", array=iq.ANTENNAS.to_dict(), **radio)
    visit(page, server, "a")
    push(server, "a", iq.scene(), size=1 << 18)
    assert number(table(page, 1)[0]["Frequency"]) == approx(433.95, abs=0.003)
    expect(page.locator("#hearing")).to_contain_text("radio")
    expect(page.locator("[name=speech]")).to_be_hidden()
    press(page, "low", "433.9 Tab 433.97 Tab")
    has(server, band_hz=[433.9e6, 433.97e6])


def test_a_slow_stream_stays_live_between_its_frames(page, server):
    array, rate = Array.ring(4, 100.0), 20
    server.create("a", array=array.to_dict(), sample_rate=rate)
    visit(page, server, "a")
    sound = noisy(arriving(band_noise(400, 0, rate, (0.5, 9)), 60, 0, array, rate))
    with server.socket("a/audio") as audio:
        audio.send(sound.tobytes())
        expect(page.locator("#pace")).to_have_text(re.compile(r"A frame every \d\d s"))
        page.wait_for_timeout(3000)  # Twice the silence after which speech counts as lost.
        assert page.inner_text("#state") == "Live" and not page.get_attribute("body", "class")
        assert number(table(page, 1)[0]["Azimuth"]) == approx(60, abs=3)
        assert np.median(drawn_deg(page, "#waterfall", 0, 360)) == approx(60, abs=4)
    expect(page.locator("body")).to_have_class("stale")


def test_an_empty_hold_is_the_default_and_a_typed_one_is_stated(page, server):
    server.create("a")
    visit(page, server, "a")
    expect(page.locator("[name=hold]")).to_have_value("")
    press(page, "hold", "2 Tab")
    has(server, hold_s=2, stated=["hold_s"])
    page.fill("[name=hold]", "")
    page.keyboard.press("Tab")
    has(server, stated=[])


def test_a_near_source_gets_its_range_once_it_is_asked_for(page, server):
    array, place_m = Array.ring(8, 0.4), 1.2 * faults.unit(60)
    server.create("a", array=array.to_dict())
    visit(page, server, "a")
    press(page, "near", "0.6 Tab 4 Tab")
    has(server, range_m=[0.6, 4])
    away_m = np.linalg.norm(array.positions_m - place_m, axis=1)
    voice = 0.05 * band_noise(1.0)[:, None] / away_m
    push(server, "a", noisy(faults.delayed(voice, away_m / 343 * RATE)))
    assert number(table(page, 1)[0]["Range"]) == approx(1.2, rel=0.1)
    assert float(csv_rows(page)[-1]["range_m"]) == approx(1.2, rel=0.1)


def test_an_outage_is_a_gap_and_a_restart_is_announced(page, server):
    def marked_s():
        """How long ago each line of the timeline lies that has a track's colour."""
        return (
            20 * np.flatnonzero(np.isfinite(lines := drawn_lines(page, "#waterfall"))) / len(lines)
        )

    page.clock.install()
    server.create("a")
    visit(page, server, "a")
    push(server, "a", scene(60))
    expect(page.locator("#tracks tbody")).to_contain_text("stale")
    page.clock.set_system_time(page.evaluate("Date.now()") / 1000 + 8)
    eventually(lambda: marked_s().min() > 7)
    push(server, "a", scene(60))
    eventually(lambda: marked_s().min() < 5 and np.diff(marked_s()).max() > 6)

    expect(page.locator("#warnings")).to_be_hidden()
    server.http.delete("/v1/streams/a")
    server.create("a")
    expect(page.locator("#state")).to_have_text("No input")
    eventually(lambda: push(server, "a", scene(200)) and page.is_visible("#warnings"))
    expect(page.locator("#warnings")).to_contain_text("started again")
    assert np.median(drawn_deg(page, "#waterfall", 0, 360)) == approx(200, abs=4)


def test_a_stream_of_snapshot_blocks_is_shown_without_the_controls_of_audio(page, server):
    line, client = Array.line(16, 0.5), Client(server.url)
    client.create_stream("a", line, snapshots={"wavelength_m": 1.0, "block_s": 2.0})
    visit(page, server, "a")
    page.check("#beamformer")
    truth = np.linspace([50, 100], [50, 120], 40)
    blocks = snapshots.sequence(np.random.default_rng(0), line, truth, [5, 0])
    for block in blocks:
        client.push_block("a", block)
    eventually(lambda: [number(r["Azimuth"]) for r in table(page, 2)] == approx([50, 120], abs=1))
    assert np.median(drawn_deg(page, "#waterfall", 0, 360)) == approx(50, abs=3)
    eventually(
        lambda: client.push_block("a", blocks[-1]) and page.get_attribute(".beamformer", "d")
    )
    assert peak_deg(page, ".beamformer") == approx(50, abs=4)
    for name in "low", "speech", "near":
        expect(page.locator(f"[name={name}]")).to_be_hidden()
    press(page, "hold", "30 Enter")
    has(server, hold_s=30)
