"""`lint-imports` holds the packages to their layers. This holds the modules within them."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("napari_blinddeconv", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "napari_blinddeconv.gui.widgets.marking" in imports["napari_blinddeconv.gui.widgets.deconvolve"]
    # The one exception: `probe` is in the table of methods, and looks up in it the method that it is built on.
    imports["napari_blinddeconv.solver.estimators.probe"].discard("napari_blinddeconv.solver.estimators")
    TopologicalSorter(imports).prepare()  # raises a CycleError that names the circle
