"""What a frame of a movie borrows from its neighbours, which are read as they are needed."""

from dataclasses import replace

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.solver.bursts.neighbours import Borrower, without_own_light
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of

# A frame borrows from this many frames before it, and as many after it.
REACH = 4
# What the neighbours do not show is news, such as a flash, and a prior would dull it. So under a prior, a pixel is
# trusted this many times more than its noise warrants, and that grows only with this power of what it has borrowed.
_TRUST, _GROWTH = 2, 0.7


def with_neighbours(
    scene: Scene, index: tuple[int, int], window: Window, piece: Piece, sample: Observation, is_bold: bool = False
) -> Piece:
    """The marked `piece` of a frame and channel as a mean over time. Its reliability rises with what it has borrowed.

    The noise is that of the grey `sample`, which is as it was recorded.
    """
    grey, (frame, channel), inspection = piece.grey(anywhere=True), index, inspection_of(scene, *index)
    if not (grey.seen.any() and sample.seen.any() and sample.units[1]):
        return piece
    borrower = Borrower(grey.scaled(*sample.units), noise_model(sample.standardised()[0]))
    sums, counts = np.zeros(piece.usable.shape, np.float32), np.ones(grey.shape, np.float32)
    for side in (range(frame - 1, -1, -1), range(frame + 1, scene.frames)):
        motion = None
        for distance, other in enumerate(side[:REACH], 1):
            neighbour = inspection.marked(scene.piece(other, channel, window))
            if not (view := neighbour.grey(anywhere=True)).seen.any():
                break
            motion = borrower.motion_to(
                view.scaled(*sample.units), None if motion is None else motion * (distance / (distance - 1))
            )
            loan = borrower.loan_from(view.scaled(*sample.units), motion)
            counts += loan.weights
            for colour, own in enumerate(piece.values[: len(sums)]):
                difference = loan.gain * neighbour.values[colour].take(loan.nearest) - own
                sums[colour] += loan.weights * without_own_light(difference, loan.weights)
    values = piece.values.copy()
    values[: len(sums)] += sums / counts
    reliability = (_TRUST * counts**_GROWTH if is_bold else counts) * (
        np.ones_like(sums) if piece.reliability is None else piece.reliability
    )
    return replace(piece, values=values, reliability=reliability)
