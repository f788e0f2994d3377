"""The napari plugin. Qt, magicgui and napari are imported here alone. Private."""
