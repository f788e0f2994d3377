"""Open a sample in napari, mask a patch, and add the result and the PSF as layers."""

import napari
import numpy as np

import napari_blinddeconv as bd

viewer = napari.current_viewer() or napari.Viewer()
(stars,) = viewer.open_sample("napari-blinddeconv", "stars")

broken = viewer.add_labels(np.zeros(stars.data.shape, np.uint8), name="broken")
broken.data[100:104, 40:200] = 1  # as if a satellite had crossed

for layer in bd.deconvolve_layer(stars, exclude=broken):
    viewer.add_layer(layer)

if __name__ == "__main__":
    napari.run()
