"""What Numba compiles, for the rest of the solver to call: the FFT, and the loops between transforms."""
