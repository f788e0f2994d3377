"""The dock widgets. Private."""
