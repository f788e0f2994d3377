"""What is measured on an observation: its noise, its ground, its saturation, its points and its kind of scene."""
