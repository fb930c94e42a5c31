import math
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from geographiclib.geodesic import Geodesic
from matplotlib.colors import to_hex
from msgspec.structs import replace

from tests.views.scripted import estimate
from tracker.cli.main import main
from tracker.formats.read.estimates import read_estimates
from tracker.formats.read.truth import TruthTrack
from tracker.messages import Ellipse, Learned, LearnedMotion, Mode, Origin, encode
from tracker.scoring import score
from tracker.views.report import make_report, report_figure


def run(tmp_path, estimates, out, *options):
    (tmp_path / "in.jsonl").write_bytes(b"".join(encode(one) + b"\n" for one in estimates))
    return CliRunner().invoke(
        main, ["report", str(tmp_path / "in.jsonl"), "--out", str(tmp_path / out), *options]
    )


@pytest.mark.parametrize(("out", "magic"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_single_estimate_makes_a_file_of_the_kind_named(tmp_path, out, magic):
    result = run(tmp_path, [estimate(1.7e9, x=0)], out)
    assert result.exit_code == 0, result.output
    assert (tmp_path / out).read_bytes().startswith(magic)


def test_names_stay_text_and_the_svg_is_well_formed(tmp_path):
    name = "$\\bad{$ <b>\x07"
    result = run(tmp_path, [estimate(time, track=name, sensor=name) for time in range(3)], "a.svg")
    assert result.exit_code == 0, result.output
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_states_error_and_coverage():
    estimates = [estimate(time, y=miss_m) for time, miss_m in enumerate([10, 10, 10, 50])]
    truth = TruthTrack(np.array([0.0, 3.0]), np.array([[0.0, 0.0], [15.0, 0.0]]), False)
    summary = report_figure({"a": estimates}, "a", truth).texts[1].get_text()
    assert "RMSE 26 m, median error 10 m, 75.0% inside" in summary


def test_a_still_target_is_given_no_course():
    moving = estimate(0)
    still = replace(moving, speed=0.0, bands=replace(moving.bands, speed=(0.0, 0.0)))
    assert "Course" not in [axes.get_ylabel() for axes in report_figure({"a": [still]}, "a", None).axes]


def test_no_band_crosses_a_silence():
    estimates = [estimate(time) for time in (0, 1, 2, 500, 501, 502)]
    [east] = [
        axes
        for axes in report_figure({"a": estimates}, "a", None).axes[1:]
        if axes.get_ylabel() == "East (m)"
    ]
    spans = [np.ptp(path.vertices[:, 0]) for band in east.collections for path in band.get_paths()]
    assert len(spans) == 4 and max(spans) < 5


def test_the_ellipse_points_along_its_bearing_across_the_antimeridian():
    at = {"lat": 60.0, "lon": 180.0, "origin": Origin(60.0, 180.0), "ellipse": Ellipse(1000.0, 10.0, 30.0)}
    [patch] = report_figure({"a": [estimate(0, x=0, y=0, **at)]}, "a", None).axes[0].patches
    lon, lat = patch.get_xy().T
    tip = Geodesic.WGS84.Inverse(60, 180, lat.max(), lon[lat.argmax()])
    assert np.ptp(lon) < 0.1
    assert math.isclose(tip["s12"], 1000, abs_tol=1) and math.isclose(tip["azi1"], 30, abs_tol=0.1)


@pytest.mark.parametrize(
    ("out", "options", "cause"),
    [
        ("a.bmp", [], ".png, .svg or .pdf"),
        ("nowhere/a.png", [], "there is no folder"),
        ("a.png", ["--track", "b"], "no track named 'b'; it has 'default'"),
        ("a.png", ["--truth", "later.csv"], "cover none of the estimates"),
        ("a.png", ["--truth", "globe.csv"], "the truth is in lat and lon"),
    ],
)
def test_says_what_is_wrong(tmp_path, monkeypatch, out, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "later.csv").write_text("time,x,y\n100,0,0\n101,0,0\n")
    (tmp_path / "globe.csv").write_text("time,lat,lon\n0,1,1\n5,1,1\n")
    result = run(tmp_path, [estimate(1)], out, *options)
    assert result.exit_code == 2 and cause in result.output
    assert not (tmp_path / out).exists()


def panels(figure):
    return {axes.get_ylabel(): axes for axes in figure.axes[1:]}


def heading(figure):
    return "\n".join(text.get_text() for text in figure.texts)


def at_rest(time, **changes):
    moving = estimate(time, **{"x": 1234.56} | changes)
    return replace(moving, speed=0.0, bands=replace(moving.bands, speed=(0.0, 0.0)))


def fix(x, y=0.0, number=1, **changes):
    return at_rest(0, x=x, y=y, group={"visit": str(number)}, mode=Mode(x, y), bearings=[], **changes)


def is_empty(axes):
    return not (axes.lines or axes.collections or axes.patches)


@pytest.mark.parametrize("count", [1, 3, 30])
@pytest.mark.parametrize("changes", [{}, {"bearings": []}], ids=["JSON", "CSV"])
def test_a_still_target_prints_its_fix_and_has_no_empty_panel(count, changes):
    figure = make_report([at_rest(time, **changes) for time in range(count)])
    assert "Final fix: x 1235 m, y 200 m. 95% ellipse ±24 m" in heading(figure)
    assert not any(map(is_empty, figure.axes)) and not {"Speed (m/s)", "Course"} & set(panels(figure))


@pytest.mark.parametrize(
    ("chance", "x", "still"), [(0.9, 50.0, True), (0.1, 50.0, False), (0.9, None, False)]
)
def test_the_default_model_can_find_a_target_still_unless_it_moved_before(chance, x, still):
    learned = Learned({}, True, motion=LearnedMotion(chance, 1 - chance, 0.0))
    figure = make_report([estimate(time, x=x, learned=learned) for time in range(50)])
    assert ("Final fix" in heading(figure)) == still == ("Course" not in panels(figure))


def test_a_final_fix_that_is_flagged_is_still_the_answer_and_says_so():
    estimates = [*map(at_rest, range(9)), at_rest(9, x=1200.0, flags=["range_unobservable"])]
    text = heading(make_report(estimates))
    assert "Final fix: x 1200 m" in text and "flagged as having no range" in text


def test_estimates_without_a_range_set_neither_axes_nor_scores():
    estimates = [estimate(0, x=9e4, y=9e4, flags=["range_unobservable"]), *map(estimate, range(1, 9))]
    truth = TruthTrack(np.array([0.0, 8.0]), np.array([[0.0, 197.0], [40.0, 197.0]]), False)
    figure = make_report(estimates, {"default": truth})
    figure.draw_without_rendering()
    assert "RMSE 3 m" in heading(figure) and "1 estimate with no range" in heading(figure)
    assert (
        max(max(axes.get_ylim()) for axes in figure.axes if "Particles" not in axes.get_title("left")) < 1000
    )
    assert max(figure.axes[0].get_xlim()) < 1000


def test_a_track_that_never_has_a_range_is_drawn_with_a_warning():
    figure = make_report([estimate(time, flags=["range_unobservable"]) for time in range(9)])
    assert "never fix the range" in heading(figure) and not any(map(is_empty, figure.axes))


@pytest.mark.parametrize(("count", "coloured"), [(20, False), (200, True)])
def test_a_long_track_is_coloured_by_time(count, coloured):
    figure = make_report([estimate(1.7e9 + time, x=5.0 * time) for time in range(count)])
    assert (len(np.unique(figure.axes[0].collections[-1].get_colors(), axis=0)) > 100) == coloured
    assert ("<colorbar>" in [axes.get_label() for axes in figure.axes]) == coloured


def test_an_estimate_between_two_jumps_is_a_dot_on_the_plan():
    estimates = [estimate(time, y=900.0 if time == 4 else 200.0) for time in range(9)]
    assert [[20, 900]] in [each.get_offsets().tolist() for each in make_report(estimates).axes[0].collections]


def test_no_course_shows_twice_on_a_circling_track():
    figure = make_report([estimate(time, course_deg=20.0 * time % 360) for time in range(60)])
    axes = panels(figure)["Course"]
    low, high = axes.get_ylim()
    labels = [tick.get_text() for tick in axes.get_yticklabels() if low <= tick.get_position()[1] <= high]
    assert sorted(labels) == ["000°", "090°", "180°", "270°"]


def test_the_estimate_and_its_monte_carlo_error_differ_in_colour():
    east = panels(make_report(map(estimate, range(9))))["East (m)"]
    colours = [*(band.get_facecolor()[0] for band in east.collections), east.lines[0].get_color()]
    assert len(set(map(to_hex, colours))) == 3


def test_height_gets_a_panel_from_the_first_elevation_on():
    def raised(one):
        bands, errors = replace(one.bands, z=(28.0, 32.0)), replace(one.mc_interval, z=(29.9, 30.1))
        return replace(one, state=replace(one.state, z=30.0), bands=bands, mc_interval=errors)

    flat = list(map(estimate, range(9)))
    assert "Height (m)" not in panels(make_report(flat))
    figure = make_report([*flat[:3], *map(raised, flat[3:])])
    assert panels(figure)["Height (m)"].get_ylim() == pytest.approx((27.8, 32.2))
    assert "height 30 m ±2 m" in heading(figure)


def test_fixes_that_share_a_time_are_all_on_the_map_and_in_the_table(tmp_path):
    fixes = [fix(100.0 * number, number=number) for number in (1, 2, 3)]
    assert run(tmp_path, fixes, "a.png").exit_code == 0
    plan, table = make_report(read_estimates(tmp_path / "in.jsonl")).axes
    assert [patch.get_xy()[:-1, 0].mean().round() for patch in plan.patches] == [100, 200, 300]
    assert {"100, 0", "200, 0", "300, 0"} <= {text.get_text() for text in table.texts}


def test_a_track_that_is_named_after_its_group_is_not_told_twice():
    groups = [{"Frequency": "150.023", "Date": day} for day in ("2024-06-11", "2024-06-12")]
    fixes = [replace(fix(50.0), track="|".join(group.values()), group=group) for group in groups]
    cells = {text.get_text() for text in make_report(fixes).axes[1].texts}
    assert {"150.023 · 2024-06-11", "150.023 · 2024-06-12"} <= cells


def test_sites_far_apart_get_a_map_each_and_a_fix_without_a_range_gets_none():
    fixes = [fix(x, number=at) for at, x in enumerate([0.0, 90.0, 80_000.0, 80_070.0])]
    figure = make_report([*fixes, fix(-5e5, number=9, flags=["range_unobservable"])])
    figure.draw_without_rendering()
    views = [axes.get_xlim() for axes in figure.axes if axes.get_ylabel() == "North (m)"]
    assert len(views) == 2 and all(high - low < 1000 for low, high in views)


def crowd():
    def target(number, times):
        named = {"track": f"room-{number}", "source": "room", "y": 100.0 * number}
        last = estimate(times[-1], status="ended", existence=float(times[-1] == 19), **named)
        return [*(estimate(time, status="confirmed", **named) for time in times[:-1]), last]

    ends = np.array([0.0, 19.0])
    truths = {
        name: TruthTrack(ends, np.array([[0, y], [95, y]]), False) for name, y in (("a", 103.0), ("b", 204.0))
    }
    return target(1, range(20)) + target(2, range(5, 12)), truths


def test_unlabelled_targets_share_one_plan_and_are_scored_as_score_does():
    estimates, truths = crowd()
    figure, scores = make_report(estimates, truths, cutoff=20.0), score(estimates, truths, cutoff=20.0)
    assert {"1", "2"} <= {text.get_text() for text in figure.axes[0].texts}
    assert "2 targets in “room”" in heading(figure) and "1 lost, 1 still there" in heading(figure)
    assert f"{scores.missed:.1%} missed" in heading(figure)
    times, counts = panels(figure)["Targets at once"].lines[0].get_data()
    assert dict(zip(times, counts, strict=True)) == {0: 1, 5: 2, 11: 1, 19: 1}


def test_one_unlabelled_target_meets_the_nearest_truth(caplog):
    assert "median error 4 m" in heading(make_report(*crowd(), "room-2"))
    assert "the nearest truth, 'b'" in caplog.text
