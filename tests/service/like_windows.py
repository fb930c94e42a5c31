"""Runs `tracker` without what Windows lacks, and with its rules for files, its clock and its event loop."""

import asyncio
import errno
import fcntl
import os
import signal
import socket
import sys
import time
import types

_O_BINARY, _TICK_S = 1 << 30, 1 / 64
_open, _write, _fsync, _close, _thread_time = os.open, os.write, os.fsync, os.close, time.thread_time
_in_text_mode = set()


class DefaultLoop(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    add_writer = add_signal_handler = add_reader


def open_descriptor(path, flags, *more, **keywords):
    if os.path.isdir(path) and sys._getframe(1).f_globals["__name__"].startswith("tracker"):
        raise PermissionError(errno.EACCES, "Permission denied")
    descriptor = _open(path, flags & ~_O_BINARY, *more, **keywords)
    if not flags & _O_BINARY and flags & os.O_APPEND:
        _in_text_mode.add(descriptor)
    return descriptor


def write(descriptor, data):
    if descriptor not in _in_text_mode:
        return _write(descriptor, data)
    _write(descriptor, bytes(data).replace(b"\n", b"\r\n"))
    return len(data)


def close(descriptor):
    _in_text_mode.discard(descriptor)
    _close(descriptor)


def fsync(descriptor):
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    _fsync(descriptor)


def pretend():
    import filelock  # noqa: F401  It chooses the system's own lock, which needs fcntl here.

    sys.modules["fcntl"] = sys.modules["resource"] = None
    del signal.SIGHUP, os.sched_getaffinity, socket.TCP_USER_TIMEOUT, socket.CMSG_SPACE
    os.process_cpu_count = os.cpu_count
    os.O_BINARY, os.open, os.write, os.close, os.fsync = _O_BINARY, open_descriptor, write, close, fsync
    time.thread_time = lambda: _thread_time() // _TICK_S * _TICK_S
    asyncio.new_event_loop = asyncio.events.new_event_loop = DefaultLoop

    import tracker.service.daemon
    import tracker.service.transports.lines  # noqa: F401

    windows = types.SimpleNamespace(**vars(sys) | {"platform": "win32"})
    for name, module in list(sys.modules.items()):
        if name.startswith("tracker.service") and hasattr(module, "sys"):
            module.sys = windows


if __name__ == "__main__":
    pretend()
    from tracker.cli.main import main

    main()
