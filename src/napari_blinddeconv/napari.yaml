name: napari-blinddeconv
display_name: Blind Deconvolution
schema_version: 0.2.0
visibility: public
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-blinddeconv.deconvolve_widget
      title: Deconvolve an image without a known PSF
      python_name: napari_blinddeconv.gui.widgets.docks:DeconvolveWidget
    - id: napari-blinddeconv.psf_widget
      title: Inspect or make a PSF
      python_name: napari_blinddeconv.gui.widgets.docks:PsfWidget
    - id: napari-blinddeconv.compare_widget
      title: Compare deconvolution methods
      python_name: napari_blinddeconv.gui.widgets.docks:CompareWidget
    - id: napari-blinddeconv.batch_widget
      title: Deconvolve a folder or a plate
      python_name: napari_blinddeconv.gui.widgets.docks:BatchWidget
    - id: napari-blinddeconv.read
      title: Open an image or stack
      python_name: napari_blinddeconv.gui.layers.files:reader_for
    - id: napari-blinddeconv.write
      title: Save images with their spacing and recipe
      python_name: napari_blinddeconv.gui.layers.files:save_layers
    - id: napari-blinddeconv.nuclei
      title: Open a real image of nuclei
      python_name: napari_blinddeconv.gui.samples:nuclei
    - id: napari-blinddeconv.mitosis
      title: Open a real z-stack of a dividing cell
      python_name: napari_blinddeconv.gui.samples:mitosis
    - id: napari-blinddeconv.clock
      title: Open a photograph with real motion blur
      python_name: napari_blinddeconv.gui.samples:clock
    - id: napari-blinddeconv.stars
      title: Open a simulated star field
      python_name: napari_blinddeconv.gui.samples:stars
    - id: napari-blinddeconv.stack
      title: Open a simulated z-stack
      python_name: napari_blinddeconv.gui.samples:stack
    - id: napari-blinddeconv.burst
      title: Open a simulated burst of frames
      python_name: napari_blinddeconv.gui.samples:burst
  widgets:
    - command: napari-blinddeconv.deconvolve_widget
      display_name: Deconvolve
    - command: napari-blinddeconv.psf_widget
      display_name: PSF
    - command: napari-blinddeconv.compare_widget
      display_name: Compare
    - command: napari-blinddeconv.batch_widget
      display_name: Batch
  menus:
    napari/layers/filter:
      - command: napari-blinddeconv.deconvolve_widget
      - command: napari-blinddeconv.compare_widget
    napari/layers/measure:
      - command: napari-blinddeconv.psf_widget
  readers:
    - command: napari-blinddeconv.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.fits", "*.fit", "*.fts", "*.fz", "*.fits.gz", "*.fit.gz",
        "*.fts.gz", "*.fits.bz2", "*.fit.bz2", "*.fts.bz2", "*.png", "*.jpg", "*.jpeg", "*.zarr", "*.ser", "*.nd2",
        "*.czi", "*.lif", "*.dv", "*.r3d", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.xisf", "*.ims", "*.avi",
        "*.mp4", "*.mov", "*.avif", "*.zarr/*", "*.zarr[?]*"
      ]
  writers:
    - command: napari-blinddeconv.write
      display_name: OME-TIFF or ImageJ TIFF
      layer_types: [image+]
      filename_extensions: [".ome.tif", ".tif", ".tiff"]
    - command: napari-blinddeconv.write
      display_name: OME-Zarr
      layer_types: [image+]
      filename_extensions: [".ome.zarr", ".zarr"]
    - command: napari-blinddeconv.write
      display_name: FITS
      layer_types: [image+]
      filename_extensions: [".fits", ".fit", ".fts"]
    - command: napari-blinddeconv.write
      display_name: XISF
      layer_types: [image]
      filename_extensions: [".xisf"]
  sample_data:
    - command: napari-blinddeconv.nuclei
      key: nuclei
      display_name: Nuclei (real)
    - command: napari-blinddeconv.mitosis
      key: mitosis
      display_name: Dividing cell, z-stack (real)
    - command: napari-blinddeconv.clock
      key: clock
      display_name: Clock (real motion blur)
    - command: napari-blinddeconv.stars
      key: stars
      display_name: Star field with saturated stars (simulated)
    - command: napari-blinddeconv.stack
      key: stack
      display_name: Widefield z-stack (simulated)
    - command: napari-blinddeconv.burst
      key: burst
      display_name: Burst of frames of the Moon (simulated)
