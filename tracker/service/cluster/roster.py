"""Who owns each partition: one value in a bucket, which changes only by compare-and-set.

Each worker raises its own count at every beat. A worker whose count stands still for a lease, by the
observer's own clock, is struck off, so no two machines need to agree on the time.
"""

from collections import Counter

import msgspec

ROSTER_VERSION = 1


class Roster(msgspec.Struct):
    """Each worker's count of beats, and each partition's owner."""

    v: int
    beats: dict[str, int]
    owners: list[str | None]
    floors: list[int]  # For each partition, the stream position up to which the checkpoints hold everything.

    @classmethod
    def empty(cls, partitions: int) -> "Roster":
        return cls(ROSTER_VERSION, {}, [None] * partitions, [0] * partitions)

    def owned_by(self, worker: str) -> list[int]:
        return [number for number, owner in enumerate(self.owners) if owner == worker]

    def strike_off(self, worker: str) -> None:
        self.beats.pop(worker, None)
        self.owners = [None if owner == worker else owner for owner in self.owners]

    def share_of(self, worker: str) -> int:
        """An even share. What is left over stays with those that hold most, so that little moves."""
        held = Counter(self.owners)
        share, extra = divmod(len(self.owners), len(self.beats))
        return share + (worker in sorted(self.beats, key=lambda name: (-held[name], name))[:extra])

    def claim(self, worker: str) -> None:
        wanted = self.share_of(worker) - len(self.owned_by(worker))
        for number in [number for number, owner in enumerate(self.owners) if owner is None][: max(wanted, 0)]:
            self.owners[number] = worker


class Silences:
    """How long each worker's count has stood still."""

    def __init__(self, lease_s: float) -> None:
        self._lease_s = lease_s
        self._seen: dict[str, tuple[int, float]] = {}
        self._read_at = 0.0

    def lapsed(self, roster: Roster, now: float) -> list[str]:
        # While we could not read the roster, perhaps nobody could write it: most of that time is not counted.
        passed_s, self._read_at = min(now - self._read_at, self._lease_s / 3), now
        before, self._seen = self._seen, {}
        for worker, beat in roster.beats.items():
            last_beat, silent_s = before.get(worker, (None, 0.0))
            self._seen[worker] = (beat, silent_s + passed_s if beat == last_beat else 0.0)
        return [worker for worker, (_, silent_s) in self._seen.items() if silent_s >= self._lease_s]
