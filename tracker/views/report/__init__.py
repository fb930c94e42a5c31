"""Estimates as one matplotlib figure, for `tracker report` and `tracker.plot`.

`choice` picks the kind of figure: one `track`, the `fixes` of still targets, or many `targets`. Each lays
out a `sheet` with a `plan_view`, `panels` over time and a heading in `words`.
"""

from tracker.views.report.choice import make_report
from tracker.views.report.sheet import FORMATS, file_kind, rendered
from tracker.views.report.track import report_figure

__all__ = ["FORMATS", "file_kind", "make_report", "rendered", "report_figure"]
