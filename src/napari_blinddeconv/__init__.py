"""Blind deconvolution: a sharper image and its PSF, from one blurred image or stack.

The names in `__all__` are the public interface. The modules that define them are private, and may move.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
