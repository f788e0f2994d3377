"""PSFs from small networks that were fitted to generated specimens. They never draw the image."""
