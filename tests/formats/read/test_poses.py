import pytest

HEADER = "time,sensor,lat,lon,heading_deg,bearing_deg\n"


def test_poses_are_interpolated_the_short_way_round(read):
    text = HEADER + "10,a,2,-179,20,\n5,b,9,9,90,\n0,a,1,179,350,\n7.5,a,,,,40\n12,a,,,,41\n6,b,,,,42\n"
    found = [(b.sensor, b.lat, b.lon, b.heading_deg) for b in read(text, strict=True)]
    assert found == [("b", 9, 9, 90), ("a", 1.75, -179.5, 12.5), ("a", 2, -179, 20)]


def test_a_gps_and_a_compass_may_log_apart(read):
    text = HEADER + "0,a,1,1,,\n1,a,,,10,\n2,a,,,,5\n3,a,,,30,\n8,a,2,1,,\n"
    assert [(b.lat, b.heading_deg) for b in read(text, strict=True)] == [(1.25, 20)]


def test_a_distant_pose_is_not_used_unless_the_sensor_stayed(read):
    text = HEADER + "0,a,1,1,,\n1000,a,1,1,,\n2000,a,2,1,,\n500,a,,,,5\n1500,a,,,,6\n2011,a,,,,7\n"
    recording = read(text)
    assert ([b.time for b in recording], recording.skipped.counts) == ([500], {"stale_pose": 2})
    assert [b.lat for b in read(text, pose_gap_s=1000, pose_hold_s=11)] == [1, 1.5, 2]


def test_a_failed_attempt_places_no_other_bearing(read):
    recording = read(HEADER + "0,a,1,1,,10\n1,a,2,2,,NA\n2,a,,,,20\n3,a,3,3,,30\n")
    assert ([b.lat for b in recording], recording.skipped.counts) == ([1, None, 3], {"missing_field": 1})


@pytest.mark.parametrize("compass_heading", [False, True])
def test_conventions_give_the_same_direction_wherever_the_heading_is(read, compass_heading):
    settings = {"zero": "east", "direction": "counterclockwise", "compass_heading": compass_heading}
    (own,), (apart,) = (
        read(HEADER + rows, declination_deg=3, **settings)
        for rows in ("1,a,1,1,70,20\n", "0,a,1,1,70,\n1,a,,,,20\n")
    )
    assert (own.bearing_deg + own.heading_deg) % 360 == (apart.bearing_deg + apart.heading_deg) % 360
