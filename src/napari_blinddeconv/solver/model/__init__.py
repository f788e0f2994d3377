"""The terms that every method uses: the observation, the masked blur, the PSF and the problem."""
