"""Grids, filters, spectra and threads. Nothing here knows about blur."""
