"""Between napari layers and arrays. Private."""
