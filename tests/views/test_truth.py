"""The truth of a replay, and how the page draws it."""

import numpy as np
import pytest
from playwright.sync_api import expect
from pyproj import Transformer

from tests.views.browsing import drawn_to, eventually, on_map, picture
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config.input import Input
from tracker.views.truth import nearest, truth_from_file


def truth_of(tmp_path, text, crs=None):
    (tmp_path / "truth.csv").write_text(text)
    return truth_from_file(str(tmp_path / "truth.csv"), Input(crs=crs), (0, 20))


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


def test_a_truth_on_the_globe_is_put_on_a_grid_in_feet(tmp_path):
    x, y = Transformer.from_crs("EPSG:4326", "EPSG:2263", always_xy=True).transform(-73.97, 40.78)
    truth = truth_of(tmp_path, "time,lat,lon\n0,40.78,-73.97\n", "EPSG:2263")
    assert nearest(truth, estimate(0, x + 500, y))[1] == pytest.approx((x, y), abs=1e-3)
