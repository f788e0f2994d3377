"""How `auto` finds a PSF of any shape, and checks it."""
