"""The page in a real browser, fed through a real broker with a sky whose every value is known."""

import json
import re

import pytest
from matplotlib import colormaps
from playwright.sync_api import expect

from hsrl_processing.formats.product.file import write_products
from hsrl_processing.formats.product.folder import daily_path
from tests.daemon.dashboard.browser import dashboard
from tests.daemon.dashboard.station import SITE, START, UNLOCKED_ELASTIC, product, profile, publish, status
from tests.support.broker import free_port

MARKUP = '<img src=x onerror="window.hit=1"><a href="x">%{y}'
FLAGGED, GAP = 4, (6, 7)


@pytest.fixture
def archive(tmp_path):
    """Half an hour from noon, with one block unlocked and two absent."""
    blocks = [product(n, UNLOCKED_ELASTIC * (n == FLAGGED)) for n in range(15) if n not in GAP]
    write_products(daily_path(tmp_path / "products", SITE.name, START.date()), SITE, blocks)
    return tmp_path


def point(page, panel, minute, km):
    box = page.locator(f"#{panel} canvas").bounding_box()
    return box["x"] + box["width"] * minute / 30, box["y"] + box["height"] * (1 - km / 14)


def colour(page, panel, minute, km):
    return page.locator(f"#{panel} canvas").evaluate(
        "(c, [x, y]) => [...c.getContext('2d').getImageData(x * c.width, y * c.height, 1, 1).data]",
        [minute / 30, 1 - km / 14],
    )


def await_axis(page, plot, axis, low, high):
    """Each end is a pair of bounds."""
    page.wait_for_function(
        """([plot, axis, ...ends]) => document.querySelector(`${plot} .plot`).layout?.[axis].range.every(
            (end, side) => ends[side][0] <= end && end <= ends[side][1])""",
        arg=[plot, axis, low, high],
    )


def test_the_sky_is_drawn_where_it_is_and_can_be_explored(page, mosquitto, archive):
    publish(mosquitto, "alpha", ("status", status()), retain=True)
    with dashboard("--broker", mosquitto.address, "--data-dir", archive) as address:
        page.goto(address)
        expect(page.locator("#sky")).to_have_attribute("data-blocks", "13")
        expect(page.locator("#backscatter .axes .time").first).to_have_text("12:00")
        expect(page.locator("#tile-cloud p")).to_have_text("9.00 km")

        assert colour(page, "feature_class", 3, 3) == [0xE6, 0x9F, 0, 255]
        assert colour(page, "lidar_ratio", 3, 3) == list(colormaps["plasma"](0.5, bytes=True))
        assert colour(page, "lidar_ratio", 3, 6) == [255, 255, 255, 255]
        assert colour(page, "lidar_ratio", 3, 13) == [0xD5, 0xD9, 0xDE, 255]
        assert colour(page, "lidar_ratio", 9, 13.9) == [0xD5, 0x5E, 0, 255]
        assert colour(page, "lidar_ratio", 14, 3)[3] == 0

        tooltip = page.locator("#tooltip")
        page.mouse.click(*point(page, "extinction", 3, 3))
        for text in ("2025-06-01 12:03 UTC", "Backscatter2 Mm⁻¹ sr⁻¹", "0.1 km⁻¹", "50 sr", "Dust", "0.201"):
            expect(tooltip).to_contain_text(text)
        expect(page.locator("#profile time")).to_have_text("2025-06-01 12:03 UTC")
        page.wait_for_selector("#overlap .scatterlayer path", state="attached")
        band = page.locator("#profile .plot").nth(2).evaluate("plot => plot.data[0].x")
        assert set(band) == {45, 55, None}
        page.mouse.click(*point(page, "backscatter", 9, 3))
        expect(page.locator("#profile .note")).to_have_text("Flagged: unlocked, elastic fallback")
        for text in ("Backscatter2.24 Mm⁻¹ sr⁻¹", "Extinctionmissing", "Cloud base7.00 km"):
            expect(tooltip).to_contain_text(text)
        page.mouse.move(*point(page, "backscatter", 14, 3))
        expect(tooltip).to_contain_text("no data")

        page.mouse.move(*point(page, "lidar_ratio", 10.5, 10))
        page.mouse.down()
        page.mouse.move(*point(page, "lidar_ratio", 20.5, 2), steps=3)
        page.mouse.up()
        minute = "2025-06-01 12:{:02}".format
        await_axis(page, "#optical_depth", "xaxis", [minute(10), minute(11)], [minute(20), minute(21)])
        await_axis(page, "#profile", "yaxis", [1.7, 2.3], [9.7, 10.3])
        expect(page.locator("#profile time")).to_have_text("2025-06-01 12:09 UTC")
        page.mouse.dblclick(*point(page, "lidar_ratio", 15, 7))
        await_axis(page, "#lidar_ratio", "yaxis", [0, 0], [14, 14])
        page.get_by_role("button", name="3 km").click()
        expect(page.locator("#feature_class .axes .height")).to_have_text(["0", "1", "2", "3"])

        page.set_viewport_size({"width": 360, "height": 740})
        page.wait_for_function("() => document.documentElement.scrollWidth === 360")
        page.goto("about:blank")


def test_a_folder_of_reprocessed_days_can_be_browsed_averaged_and_linked(page, tmp_path):
    days = [[product(n + 720 * day) for n in range(15)] for day in (0, 40)]
    for made in days[0]:
        made.values["volume_depolarization"][:] = 0.2
    write_products(tmp_path / "summer.nc", SITE, days[0] + days[1])
    with dashboard("--data-dir", tmp_path) as address:
        page.goto(address)
        expect(page.locator("#calendar summary")).to_have_text("2025-07-11")
        expect(page.locator("#condition")).to_have_text("archive")
        expect(page.locator("#banner")).to_be_hidden()
        page.locator("#calendar summary").click()
        page.get_by_label("Month", exact=True).select_option("2025-06")
        expect(page.get_by_label("2025-06-02")).to_be_disabled()
        page.get_by_label("2025-06-01").click()
        expect(page.locator("#profile time")).to_have_text("2025-06-01 12:29 UTC")
        assert colour(page, "volume_depolarization", 3, 3) == list(colormaps["viridis"](127, bytes=True))

        page.locator("#lidar_ratio summary").click()
        page.locator("#lidar_ratio").get_by_label("To").fill("50")
        page.keyboard.press("Enter")
        click_and_look = "button => (button.click(), Boolean(document.querySelector('#sky.averaging')))"
        assert page.get_by_role("button", name="Average").evaluate(click_and_look), "a quick drag would zoom"
        page.mouse.move(*point(page, "extinction", 10, 7))
        page.mouse.down()
        page.mouse.move(*point(page, "extinction", 20, 7), steps=2)
        page.mouse.up()
        page.locator("#share summary").click()
        expect(page.locator("#share input")).to_have_value(re.compile("site=alpha&day=2025-06-01&mean="))

        page.goto(page.locator("#share input").input_value())
        expect(page.locator("#profile time")).to_have_text("2025-06-01 12:10 to 12:20 UTC")
        assert colour(page, "lidar_ratio", 3, 3) == list(colormaps["plasma"](1.0, bytes=True))
        with page.expect_download() as download:
            page.get_by_role("link", name="Download CSV").click()
        assert download.value.path().read_text().startswith("# Mean of 5 blocks at 'alpha'")
        page.goto("about:blank")


def test_trouble_shows_and_passes_without_a_reload(page, mosquitto):
    condition, banner, port = page.locator("#condition"), page.locator("#banner"), free_port()

    def report(**changes):
        publish(mosquitto, "alpha", ("status", status(**changes)), retain=True)

    publish(mosquitto, "alpha", ("profile", profile(product(0))), retain=True)
    with dashboard("--broker", mosquitto.address, port=port) as address:
        page.goto(address)
        expect(page.locator("#sky")).to_have_attribute("data-blocks", "1")
        report(block_age_s=3600)
        expect(banner).to_contain_text("No new block for 60 min")

        event = {"time": "2025-06-01T12:00:00Z", "kind": "alarm", "name": MARKUP, "message": MARKUP}
        readings = {"time": "2025-06-01T12:00:00Z", "lock_error_mhz": MARKUP, "cell_body_temperature_c": 65}
        messages = [("event", json.dumps(event)), ("housekeeping", json.dumps(readings)), ("profile", "{")]
        odd = status(state=MARKUP, alarms=MARKUP, version=MARKUP, laser_state=MARKUP, uptime_s=MARKUP)
        publish(mosquitto, MARKUP, *messages, ("profile", profile(product(9))), ("status", odd))
        page.locator("#stations").select_option(MARKUP)
        expect(page.locator("#tile-depth p")).to_have_text("0.209")
        expect(page.locator("#cell_body_temperature_c p")).to_have_text("65.00 °C")
        for place in ("#events li", "footer", "#stations"):
            expect(page.locator(place).last).to_contain_text(MARKUP)
        expect(page.locator("footer")).to_contain_text("1 unreadable")
        assert page.evaluate("[window.hit, document.querySelectorAll('img, a').length]") == [None, 1]
        page.locator("#stations").select_option("alpha")
        expect(page.locator("#tile-depth p")).to_have_text("0.200")

        mosquitto.stop()
        expect(banner).to_contain_text("cannot reach the broker")
        mosquitto.start()
        report(state="standby")
        expect(condition).to_have_text("standby")
        assert page.errors == []

    expect(condition).to_have_text("disconnected")
    publish(mosquitto, "alpha", ("profile", profile(product(5))), retain=True)
    with dashboard("--broker", mosquitto.address, port=port):
        expect(page.locator("#tile-depth p")).to_have_text("0.205")
        report()
        expect(banner).to_be_hidden()
        page.goto("about:blank")
    page.errors[:] = [error for error in page.errors if "net::ERR_" not in error]
