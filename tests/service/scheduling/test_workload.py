"""What the daemon gives up as its loop fills, on a clock that the tests move."""

from types import SimpleNamespace

import pytest

from tests.service.rig import bearings, small_config
from tracker.service.scheduling import workload
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn

CONFIG = small_config(filter={"max_particles": 65_536, "precision": 0.0})


class Loop:
    """A workload whose event loop is as busy as it is told to be."""

    def __init__(self, monkeypatch):
        self.now = self.cpu_s = 0.0
        clock = SimpleNamespace(monotonic=lambda: self.now, thread_time=lambda: self.cpu_s)
        monkeypatch.setattr(workload, "time", clock)
        self.workload = workload.Workload(CONFIG.filter, threads=2)

    def spend(self, seconds, share):
        self.now += seconds
        self.cpu_s += share * seconds

    def tick(self, *shares):
        for share in shares:
            self.spend(0.2, share)
            self.workload.measure()
            self.workload.note_queue(0)

    def answer(self):
        """The first estimate of a new track, as the scheduler would ask for it now."""
        queue = TrackQueue(GuardedTrack("a", CONFIG), is_new=True)
        budget, turn = self.workload.budget(queue, 1), Turn(queue, [Arrival(bearings(1)[0], 0.0, 0.0)])
        queue.run(turn, queue.take, budget, 1e9, self.workload.will_refine(queue, budget))
        ((estimate, _),) = turn.estimates
        return estimate


@pytest.fixture
def loop(monkeypatch):
    return Loop(monkeypatch)


def test_one_stall_cuts_no_final_short(loop):
    loop.tick(0.1, 0.1)
    calm = loop.answer()
    loop.tick(1.0)
    assert loop.answer() == calm
    assert not calm.final
    assert loop.workload.refining_threads == 2


@pytest.mark.parametrize(("share", "fewest", "most"), [(0.65, 1792, 4096), (0.9, 1024, 1024)])
def test_a_lasting_load_makes_the_first_estimate_final_until_it_falls(loop, share, fewest, most):
    loop.tick(share, share)
    hurried = loop.answer()
    assert hurried.final
    assert fewest <= hurried.particles <= most
    loop.tick(0.1)
    assert not loop.answer().final


def test_a_long_queue_is_known_for_a_crowd_before_the_next_tick(loop):
    loop.tick(0.0)
    crowded = []
    for _ in range(3):
        loop.spend(0.03, 1.0)
        loop.workload.note_queue(100)
        crowded.append(loop.workload.is_crowded)
    assert crowded == [False, True, True]
