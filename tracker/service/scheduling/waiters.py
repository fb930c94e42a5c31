"""Tasks that wait for something which the tracks' turns bring about."""

import asyncio
from collections import deque
from collections.abc import Callable


class Waiters:
    """Each waits for a condition, which is tested whenever `wake` is called."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable[[], bool], asyncio.Future[None]]] = deque()

    async def until(self, condition: Callable[[], bool]) -> None:
        if not condition():
            future = asyncio.get_running_loop().create_future()
            self._waiting.append((condition, future))
            await future

    def wake(self) -> None:
        for _ in range(len(self._waiting)):
            condition, future = waiter = self._waiting.popleft()
            if future.done():
                continue
            if condition():
                future.set_result(None)
            else:
                self._waiting.append(waiter)
