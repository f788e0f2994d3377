"""The pipeline for `frames="fuse"`, which makes one image from many frames."""
