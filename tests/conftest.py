import os

import pytest
import scenes
from hypothesis import settings

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # or PyTorch's idle threads spin on the other tests' core

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def psf():
    return scenes.shake()


@pytest.fixture
def observed(psf):
    return scenes.blurred(scenes.photo(), psf)[0]


@pytest.fixture
def truth(psf):
    return scenes.blurred(scenes.photo(), psf)[1]


@pytest.fixture
def small(observed):
    return observed[20:84, 30:102].copy()


@pytest.fixture
def new_options(monkeypatch):
    """Two more options, with the least that a declaration must say."""
    from napari_blinddeconv.pipeline.option_kinds import Choice, Number, Option
    from napari_blinddeconv.pipeline.options import DEFAULTS, OPTIONS

    kinds = {"new_switch": Choice(("auto", None)), "new_level": Number("above 0", lambda x: x > 0, words=("auto",))}
    for name, kind in kinds.items():
        monkeypatch.setitem(OPTIONS, name, Option(default="auto", kind=kind, doc="100% new."))
        monkeypatch.setitem(DEFAULTS, name, "auto")


@pytest.fixture
def viewer(make_napari_viewer, npe2pm, monkeypatch, tmp_path):
    from napari_blinddeconv.gui.widgets.panel import make_current

    monkeypatch.setattr("napari_blinddeconv.gui.widgets.presets.stored_at", lambda: tmp_path / "microscopes.json")
    monkeypatch.setattr("napari_blinddeconv.gui.widgets.warming.is_cached", lambda: True)
    npe2pm.register("napari-blinddeconv")
    made = make_napari_viewer(show=True)
    made.window.resize(1280, 800)
    made.layers.events.removing.connect(lambda _: make_current(made.window._qt_window))
    return made


@pytest.fixture
def opened(viewer):
    return lambda name: viewer.window.add_plugin_dock_widget("napari-blinddeconv", name, tabify=True)[1].panel


@pytest.fixture
def click(qtbot):
    from qtpy.QtCore import Qt

    def unfold_and_click(button):
        qtbot.wait(5)
        native = around = getattr(button, "native", button)
        while not native.isVisible() and (around := around.parent()):
            if hasattr(around, "heading"):
                qtbot.mouseClick(around.heading, Qt.MouseButton.LeftButton)
        qtbot.wait(5)  # for the layout
        assert native.isVisible()
        qtbot.mouseClick(native, Qt.MouseButton.LeftButton)

    return unfold_and_click


@pytest.fixture
def press(qtbot, click):
    """Click a panel's button, wait for what it starts, and give what the panel then says."""

    def press_and_wait(panel, button=None):
        if button is not None:
            click(button)
        qtbot.waitUntil(lambda: not panel.runner.busy, timeout=120_000)
        return panel.runner.status.text()

    return press_and_wait


@pytest.fixture
def choose_file(monkeypatch):
    def choose(path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(f"qtpy.QtWidgets.QFileDialog.{dialog}", lambda *_: (str(path), ""))

    return choose
