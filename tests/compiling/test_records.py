"""Python and kernels see the same record."""

import copy
import gc
import pickle
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytest
from numba import TypingError
from numpy import float32 as f32

from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, Table, inline, link, links, outside, python_only, table


class Span(NamedTuple):
    is_open: bool = True
    length: float = 2.0
    count: int = 3


class Point(Record):
    x: float
    y: f32 = 0.5

    @property
    @subroutine
    def total(self):
        return self.x + self.y

    @subroutine
    def shift(self, by):
        self.x += by


class Shape(Record):
    seen: bool
    corner: Point
    span: Span
    square: np.ndarray = inline(float, 2, 2)
    rows: np.ndarray = outside(f32, 2)
    points: Table[Point] = table(2)
    friend: Point = link()
    others: Sequence[Point] = links()
    name: str = python_only("")


def shape():
    return Shape(
        rows=np.arange(6, dtype=f32).reshape(2, 3), friend=Point(10.0), others=[Point(), Point(20.0)]
    )


@kernel
def touch(shape):
    shape.seen, shape.corner = True, shape.friend
    shape.corner.shift(1.0)
    shape.span = Span(not shape.span.is_open, shape.span.length + 1, shape.span.count + 1)
    shape.square[1, 0] = shape.rows[1, 2] + len(shape.rows)
    shape.points.add().x = shape.others[-1].total
    total = 0.0
    for point in shape.points:
        total += point.x
    return total


@kernel
def touch_twice(shape):
    return touch(shape) + touch(shape)


@pytest.mark.parametrize(
    "twin", [lambda each: each, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_a_kernel_reads_and_writes_every_kind_of_field(twin):
    changed = twin(shape())
    gc.collect()
    assert touch(changed) == 20.5
    assert changed.seen and (changed.corner.total, changed.friend.x) == (11.5, 10.0)
    assert changed.span == Span(False, 3.0, 4) and changed.square.tolist() == [[0, 0], [7, 0]]
    assert [point.x for point in changed.points] == [20.5]


def test_a_copy_has_tables_of_its_own_and_a_table_grows():
    first = shape()
    second = first.copy(name="second")
    assert touch_twice(second) == 3 * 20.5 and not first.points and not first.seen
    second.points.reserve(3)
    assert touch(second) == 3 * 20.5 and second.name == "second"


@pytest.mark.parametrize("fault", [{"friend": None}, {"others": []}, {"points": Table(Point)}], ids=str)
def test_a_kernel_follows_no_missing_link_and_passes_no_end(fault):
    with pytest.raises(IndexError, match="do not fit"):
        touch(shape().copy(**fault))


def test_a_reference_must_be_of_its_declared_kind():
    with pytest.raises(TypeError, match="is no Point"):
        Shape(friend=Shape())
    with pytest.raises(TypeError, match="only records of the kind"):
        Shape(others=[Point(), None])


@pytest.mark.parametrize(
    "record", [Point(), shape(), shape().copy().corner], ids=["plain", "linked", "inner"]
)
def test_a_misspelt_field_is_an_error(record):
    with pytest.raises(AttributeError, match="seem"):
        record.seem = True
    with pytest.raises(TypeError, match="seem"):
        type(record)(seem=True)


def test_a_misspelt_field_stops_a_kernel_from_compiling():
    @kernel
    def misspelt(shape):
        shape.seem = True

    with pytest.raises(TypingError, match="seem"):
        misspelt(shape())
