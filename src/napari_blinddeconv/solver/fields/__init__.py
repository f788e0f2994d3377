"""Finding how the PSF varies across the field and with depth."""
