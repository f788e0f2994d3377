"""Choosing among proposed PSFs by one score, whose weights `benchmarks/training/fit_choice.py` fits."""
