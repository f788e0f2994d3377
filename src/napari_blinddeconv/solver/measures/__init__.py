"""What is measured on an observation: its noise, its background, its saturation, its points and its kind of scene."""
