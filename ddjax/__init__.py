"""Certified decentralized controllers from noisy recordings, in batches.

The public names are those of __init__.pyi. Each is imported on first use, and importing changes no
JAX setting.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
