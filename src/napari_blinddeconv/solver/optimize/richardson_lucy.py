"""Richardson and Lucy's iteration, for any operator."""

from collections.abc import Callable

from napari_blinddeconv.solver.arrays import Array, namespace
from napari_blinddeconv.solver.model.operators import Operator


def richardson_lucy(
    blur: Operator,
    misfit: Callable[[Array], Array],
    scene: Array,
    count: int,
    least: float,
    update: Callable[[Array, Array], Array] = lambda scene, change: scene * (1 + change),
) -> Array:
    """The scene after `count` steps, each of which multiplies it by `adjoint(data / forward(scene))`.

    That factor is written as 1 plus a change, so that hidden pixels, whose `misfit` is 0, change nothing. A prediction
    counts as `least` at least. `update` makes the next scene, and can add a prior or momentum.
    """
    xp = namespace(scene)
    for _ in range(count):
        predicted = xp.clip(blur.forward(scene), least, None)
        scene = xp.clip(update(scene, blur.adjoint(misfit(predicted) / predicted)), 0, None)
    return scene
