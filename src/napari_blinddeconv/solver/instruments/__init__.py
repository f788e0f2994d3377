"""PSFs from a few numbers, and fitting those to an image."""
