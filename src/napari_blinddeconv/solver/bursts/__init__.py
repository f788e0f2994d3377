"""Several frames of one scene: registering them, their PSFs, and one image from all."""
