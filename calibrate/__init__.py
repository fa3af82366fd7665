"""Fit a model's constants to tracer campaigns, and score any constants against them.

The names in `__init__.pyi` are the public interface. They load on first use, so the command starts at once.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
