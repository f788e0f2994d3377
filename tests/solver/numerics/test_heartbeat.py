"""Progress and cancelling, of which the methods know nothing."""

import threading

import numpy as np
import pytest

from napari_blinddeconv.errors import CancelledError
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid


def test_progress_follows_the_transforms_and_never_reaches_the_end():
    grid, heard = Grid((16, 16), (1, 1)), []
    with heartbeat.listening(heard.append):
        heartbeat.expect(100 * grid.size)
        for _ in range(200):
            grid.transform(np.zeros(grid.shape, np.float32))
    assert heard == sorted(heard)
    assert heard[24] == pytest.approx(0.25, abs=0.01)
    assert 0.9 < heard[-1] < 1


def test_cancelling_one_of_two_calls_stops_the_other(monkeypatch):
    monkeypatch.setattr(cores, "to_spare", lambda: True)
    began, ended = threading.Event(), []

    def cancelled():
        began.wait()
        raise KeyboardInterrupt

    def endless():
        began.set()
        try:
            while True:
                heartbeat.beat()
        except CancelledError:
            ended.append(True)

    with pytest.raises(KeyboardInterrupt):
        cores.both(cancelled, endless)
    assert ended
