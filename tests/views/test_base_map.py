import pytest

from tests.views.scripted import ScriptedDaemon
from tests.views.test_dashboard import get
from tests.views.tile_sets import change, tile, world_pixel, write_mbtiles
from tracker.config import Config, load_config
from tracker.config.http import Http
from tracker.errors import ConfigError
from tracker.views.base_map import BaseMap

PLACE = (10.75, 59.91)


@pytest.fixture
def file(tmp_path):
    return write_mbtiles(tmp_path / "a map #1?.mbtiles", PLACE, [7])


def test_serves_a_files_tiles_with_rows_from_the_north(file, caplog):
    column, row = map(int, world_pixel(*PLACE, 7) // 256)
    with ScriptedDaemon(Config(http=Http(tiles=file))) as daemon:
        found = get(daemon, f"/tiles/7/{column}/{row}")
        assert (found.headers["Content-Type"], found.read()) == ("image/png", tile(PLACE, 7, column, row))
        for absent in ("7/0/0", "99/999999999/999999999"):
            assert get(daemon, f"/tiles/{absent}").status == 204
        change(file, "DROP TABLE tiles")
        assert [get(daemon, f"/tiles/7/{column}/{row}").status for _ in range(2)] == [500, 500]
    assert caplog.text.count("cannot read its tiles") == 1


def test_a_token_guards_the_tiles_and_the_past(file, tmp_path):
    (tmp_path / "token").write_text("open")
    with ScriptedDaemon(Config(http=Http(tiles=file, token_file=str(tmp_path / "token")))) as daemon:
        assert [get(daemon, path).status for path in ("/tiles/7/0/0", "/past?time=0")] == [401, 401]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("DROP TABLE tiles", "cannot be read as MBTiles"),
        ("DELETE FROM tiles", "holds no tiles"),
        ("UPDATE tiles SET tile_data = x'1f8b08'", "vector tiles cannot be drawn"),
    ],
)
def test_a_file_that_cannot_be_drawn_is_refused_at_the_start(file, statement, cause):
    change(file, statement)
    with pytest.raises(ConfigError, match=f"http.tiles: .*mbtiles: .*{cause}"):
        BaseMap(Http(tiles=file))


def test_a_missing_file_is_named_and_not_created(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.mbtiles: no such file"):
        BaseMap(Http(tiles=str(tmp_path / "absent.mbtiles")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("https://tiles.example/map.png?key=SECRET", "needs {z}, {x} and {y}"),
        ("https://tiles.example/{z}/{x}/{y}?key={apikey}", "in place of {apikey}"),
        ("ftp://tiles.example/{z}/{x}/{y}", "http or https"),
        ("https://me:SECRET@tiles.example/{z}/{x}/{y}", "no user or password"),
        ("https://tiles.example; script-src */{z}/{x}/{y}", "and a host"),
    ],
)
def test_a_bad_url_is_refused_without_repeating_it(tmp_path, url, cause):
    (tmp_path / "map.toml").write_text(f'http.tiles = "{url}"')
    with pytest.raises(ConfigError) as raised:
        load_config(tmp_path / "map.toml")
    assert cause in str(raised.value) and "SECRET" not in str(raised.value)


def test_the_page_may_take_pictures_only_from_the_tile_hosts():
    with ScriptedDaemon(
        Config(http=Http(tiles="https://{s}.tiles.example:8443/{z}/{x}/{y}{r}.png"))
    ) as daemon:
        policy = get(daemon, "/").headers["Content-Security-Policy"]
    assert "img-src 'self' data: https://tile.openstreetmap.org https://a.tiles.example:8443;" in policy
