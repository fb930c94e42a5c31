"""Every walkthrough in docs/walkthroughs.md runs as written, and ends where it says."""

import csv
import math
import re
from xml.etree import ElementTree

from tests.walkthrough import SECTIONS, Walkthrough

# Where the hares of docs/examples/hares.csv were put, in the order of their fixes.
HARES = [(561211, 5361388), (561937, 5361144), (561141, 5361388), (561840, 5361011), (561085, 5361457)]


def test_every_walkthrough_has_a_test():
    for title in SECTIONS:
        assert "test_" + re.sub(r"\W+", "_", title.lower()) in globals()


def test_a_wildlife_biologist(tmp_path):
    with Walkthrough("A wildlife biologist", tmp_path) as steps:
        printed = steps.run_rest()
    assert "Warning" not in "".join(printed)
    *fixes, lone = csv.DictReader((tmp_path / "fixes.csv").read_text().splitlines())
    for fix, place in zip(fixes, HARES, strict=True):
        assert math.dist((float(fix["x"]), float(fix["y"])), place) < float(fix["minor_m"])
        assert 48.39 < float(fix["lat"]) < 48.41 and not fix["flags"]
    assert "one_bearing" in lone["flags"] and float(lone["major_m"]) > 1000
    assert len(ElementTree.parse(tmp_path / "fixes.kml").findall(".//{*}Point")) == 6
