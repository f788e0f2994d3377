"""The way from checked input to a result, over all frames, channels and tiles. Private."""
