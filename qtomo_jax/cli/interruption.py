"""Stopping a study on SIGTERM or Ctrl-C, with its checkpoint whole.

Python runs a signal's handler only between the main thread's statements, and that thread may wait
for minutes in compiled code or for another process. So a thread of its own watches for signals.
"""

import contextlib
import os
import select
import shlex
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import jax

from qtomo_jax.errors import InputError
from qtomo_jax.report.terminal import remark
from qtomo_jax.runtime.jax_versions import job_store
from qtomo_jax.runtime.progress import close_display
from qtomo_jax.studies.work import Work

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_STOP_KEY = "qtomo/stop"
_POLLING_SECONDS = 0.2


@contextlib.contextmanager
def stopping_on_signals(work: Work, folder: Path | None) -> Iterator[None]:
    """Enter after joining a job, because JAX then takes SIGTERM for itself and ignores it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    wakeup = signal.set_wakeup_fd(sender.fileno())
    heeded = [x for x in _SIGNALS if signal.getsignal(x) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, lambda *_: None) for number in heeded}
    watcher = threading.Thread(target=_watch, args=(receiver, work, folder), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        sender.close()
        watcher.join()
        receiver.close()


def _watch(receiver: socket.socket, work: Work, folder: Path | None) -> None:
    store = job_store()
    while True:
        number = None
        if select.select([receiver], [], [], _POLLING_SECONDS if store else None)[0]:
            if not (received := receiver.recv(1)):
                return
            number = received[0]
        elif store:
            with contextlib.suppress(RuntimeError):  # no process has asked to stop
                number = int(store.key_value_try_get(_STOP_KEY))
        if number and number in _SIGNALS:
            _stop(number, work, folder)


def _stop(number: int, work: Work, folder: Path | None) -> None:
    try:
        close_display()
        if jax.process_index() == 0:
            remark(f"interrupted. {_saved(work, folder)}")
        if store := job_store():
            store.key_value_set(_STOP_KEY, str(number), allow_overwrite=True)
            # The others would abort if the coordinator went before they had heard.
            time.sleep(5 * _POLLING_SECONDS * (jax.process_index() == 0))
    finally:
        sys.stderr.flush()
        os._exit(128 + number)  # an orderly exit would wait for the running step


def _saved(work: Work, folder: Path | None) -> str:
    if folder is None:
        return "Nothing was saved. With --out FOLDER, a study resumes where it stopped."
    try:
        steps = work.close()
    except InputError as error:
        return str(error)
    return (
        f"{steps:,} finished {'step is' if steps == 1 else 'steps are'} saved. To resume, run the "
        f"same command again, with --out {shlex.quote(str(folder))}"
    )
