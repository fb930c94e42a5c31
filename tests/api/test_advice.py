import pytest
from click.testing import CliRunner

from tracker.cli.main import main


@pytest.mark.parametrize(("options", "is_still"), [((), False), (("--config", "telemetry"), True)])
def test_one_observer_is_not_told_to_state_what_the_config_states(tmp_path, caplog, options, is_still):
    path = tmp_path / "walk.csv"
    rows = (f"{60 * step},0,0,{step}\n" for step in range(5))  # Straight towards the target.
    path.write_text("time,bearing_deg,sensor_x,sensor_y\n" + "".join(rows))
    result = CliRunner().invoke(main, ["replay", str(path), "--particles", "512", *options])
    assert result.exit_code == 0, result.output
    assert ("further to the side" in caplog.text) == is_still
    assert ("--config telemetry" in caplog.text) != is_still
