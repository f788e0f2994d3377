"""Checking the arrays that a call is given: the image, its masks and a known PSF."""
