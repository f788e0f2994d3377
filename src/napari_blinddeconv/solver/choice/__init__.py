"""Choosing among proposed PSFs by one score, whose constants `benchmarks/training/fit_choice.py` fits."""
