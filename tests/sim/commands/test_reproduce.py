import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from sim.commands.reproduce import REPRODUCTIONS
from tracker.cli.main import main

PAGE = Path(__file__).parents[3] / "docs/internals/reproductions.md"


@pytest.fixture
def reproduce(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, ["reproduce", *arguments])


@pytest.mark.parametrize("name", REPRODUCTIONS)
def test_prints_the_tables_of_the_docs_and_draws_a_plot(name, reproduce):
    result = reproduce(name, "--quick", "--runs", "3", "--plot", "plot.svg")
    assert result.exit_code == 0, result.output
    assert re.search(r"\| [\d.,]+ ± [\d.,]+", result.stdout) and not re.search(
        r"\b(nan|inf)\b", result.stdout
    )
    titles = re.findall(r"^(.+):$", result.stdout, re.MULTILINE)
    page, figure = PAGE.read_text(encoding="utf-8"), Path("plot.svg").read_text(encoding="utf-8")
    assert titles and all(title in page and title in figure for title in titles)
    assert f"tracker reproduce {name}" in page


def test_the_seed_fixes_the_result(reproduce):
    first = reproduce("sqmc-neural", "--quick").stdout
    reproduce("sqmc-neural", "--quick", "--out", "again.md")
    assert Path("again.md").read_text(encoding="utf-8") == first
    assert reproduce("sqmc-neural", "--quick", "--seed", "1").stdout != first
    assert Path("sqmc-neural.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table-9"], "simcmc-table-1"),
        (["sqmc-pmmh", "--runs", "1"], "--runs"),
        (["sqmc-pmmh", "--plot", "figure.txt"], "must end in .png"),
        (["sqmc-pmmh", "--out", "missing/tables.md"], "no folder missing"),
        (["sqmc-pmmh", "--out", "sqmc-pmmh.png"], "both name"),
    ],
)
def test_refuses_bad_usage_before_running(arguments, message, reproduce):
    result = reproduce(*arguments)
    assert result.exit_code == 2 and message in result.stderr
