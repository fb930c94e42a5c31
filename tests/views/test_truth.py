"""The truth of a replay, and how the page draws it."""

import numpy as np
import pytest
from playwright.sync_api import expect
from pyproj import Geod, Transformer

from tests.views.browsing import drawn_to, eventually, on_map, picture
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.input import Input
from tracker.messages import Ellipse
from tracker.views.truth import truth_from_file


def truth_of(tmp_path, text):
    (tmp_path / "truth.csv").write_text(text)
    return truth_from_file(str(tmp_path / "truth.csv"), Input(), (0, 20))


def test_no_line_joins_two_true_targets(page, tmp_path):
    """The estimate lies nearer to one until 10 s, and then to the other."""
    truth = truth_of(tmp_path, "time,track,x,y\n0,p,0,100\n20,p,400,100\n0,q,0,300\n20,q,400,300\n")
    with ScriptedDaemon(truth=truth) as daemon:
        daemon.publish(estimate(time, x=20 * time, y=190.5 + time, source="") for time in range(20))
        page.goto(daemon.url)
        drawn_to(page, 19)
        traces = page.evaluate("document.getElementById('timeline').data")
        [north] = [trace["y"] for trace in traces if trace.get("name") == "truth" and trace["yaxis"] == "y2"]
        assert north == [100] * 10 + [None] + [300] * 10 + [None]
        page.evaluate("scrollTo(0, 0)")

        def is_inked(spot):
            x, y = map(int, on_map(page, "map.view.pixel(argument)", spot))
            return np.any(picture(page)[y - 12 : y + 12, x - 12 : x + 12].max(axis=2) < 150)

        eventually(page, lambda: is_inked([90, 100]))
        assert not is_inked([198, 280])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,track,x,y\n0,p,0,0\n0,q,0,0\n", "truth.csv has no track 'a', only ['p', 'q']"),
        ("time,lat,lon\n0,10,20\n", "the truth is in lat and lon, but the estimates are in x and y"),
    ],
)
def test_a_truth_that_fits_nothing_says_why(page, tmp_path, caplog, text, cause):
    with ScriptedDaemon(truth=truth_of(tmp_path, text)) as daemon:
        daemon.publish([estimate(0, track="a")])
        assert cause in caplog.text
        page.goto(daemon.url)
        expect(page.locator("#notice")).to_contain_text(cause)


def test_a_truth_on_the_globe_is_shown_on_a_grid_at_its_distance_on_the_ground(page, tmp_path):
    """At 60° a metre of Web Mercator is half a metre."""
    x, y = Transformer.from_crs("EPSG:4326", "EPSG:3857", always_xy=True).transform(10, 60)
    lon, lat, _ = Geod(ellps="WGS84").fwd(10, 60, 90, 40)
    truth = truth_of(tmp_path, f"time,lat,lon\n0,{lat},{lon}\n")
    with ScriptedDaemon(Config(input=Input(crs="EPSG:3857")), truth) as daemon:
        daemon.publish([estimate(0, x, y, lon=10, lat=60, bearings=[], ellipse=Ellipse(12.24, 12.24, 0))])
        page.goto(daemon.url)
        expect(page.locator("#spread-note")).to_contain_text("truth is 40 m away")
        expect(page.locator("#error")).to_have_text("±0.14 m")
