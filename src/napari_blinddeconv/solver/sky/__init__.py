"""A sky as point sources at fractional positions, on top of extended light."""
