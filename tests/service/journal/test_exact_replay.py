"""Whatever order a track's turns come in, their records alone repeat its finals."""

import random
from collections import deque
from functools import partial

import pytest

from sim.scenarios import demo
from tests.service.rig import changed
from tracker.messages import encode
from tracker.service.journal.replay import Replayer
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.operations import Save
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn


def random_turns(generator, config, stream):
    """What a scheduler might ask of a track. Yields each turn, and the state if the turn saved one."""
    queue = TrackQueue(GuardedTrack(stream[0].track, config), is_new=True)
    waiting, states = deque(Arrival(bearing, bearing.time, 0.0) for bearing in stream), []
    while waiting:
        share_bytes = generator.choice([5e4, 3e5, 1e9])
        queue.waiting.clear()
        turn = Turn(
            queue, [waiting.popleft() for _ in range(min(generator.choice([1] * 20 + [2, 7]), len(waiting)))]
        )
        queue.waiting.extend(list(waiting)[: generator.choice([0] * 9 + [1])])
        budget, will_refine = generator.choice([2048, 8192]), generator.random() < 0.8
        yield (
            queue.run(turn, partial(queue.take, budget=budget, share_bytes=1e9, will_refine=will_refine)),
            None,
        )
        jobs = [
            partial(queue.refine, refresh_s=0.0, is_wanted=lambda: False),
            partial(queue.fit, share_bytes=share_bytes),
            lambda turn, share=share_bytes: states.append(queue.save(turn, (1, 1), share)),
            lambda turn: queue.guarded.track.cloud(10),
            queue.finish,
        ]
        for job in generator.sample(jobs, generator.choice([0, 0, 1, 2])):
            yield queue.run(Turn(queue), job), states.pop() if states else None
    yield queue.run(Turn(queue), queue.finish), None


def finals_repeated(generator, config, stream):
    """Checks each turn's finals against a replay from the start and one from the last save. Counts them."""
    from_start, from_saved, compared = Replayer(), None, 0
    from_start.config = config
    for turn, state in random_turns(generator, config, stream):
        if turn.failure:
            raise turn.failure
        published = [encoded for estimate, encoded in turn.estimates if estimate.final]
        for replayer in filter(None, (from_start, from_saved)):
            assert [encode(final) for record in turn.records for final in replayer.apply(record)] == published
        compared += len(published)
        if state:
            assert isinstance(turn.records[-1], Save)
            from_saved = Replayer()
            from_saved.tracks[turn.queue.name] = GuardedTrack.restore(state, config)
    assert from_saved
    return compared


@pytest.mark.parametrize("seed", range(12))
def test_records_repeat_the_finals_from_the_start_and_from_a_saved_state(seed):
    generator, scenario = random.Random(seed), demo(seed, length=30, tracks=1, together=True, sensors=3)
    stream = sorted(scenario.bearings, key=lambda bearing: bearing.time + generator.expovariate(4))
    settings = {
        "max_particles": 2048,
        "fallback": generator.choice(["smc", "sqmc", "none"]),
        "window": generator.choice([1, 3, 8]),
        "variance_lag": generator.choice(["auto", "auto", 5]),
        "step": generator.choice(["block", "block", "metropolis"]),
    }
    config = changed(scenario.config, filter=changed(scenario.config.filter, **settings))
    assert finals_repeated(generator, config, stream) >= 25
