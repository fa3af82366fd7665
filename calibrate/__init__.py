"""Fit a model's constants to tracer campaigns, and score any constants against them.

The names in `__all__` are the public interface. They load on first use, so the command starts at once.
"""

from typing import TYPE_CHECKING

from jaxplume._lazy import lazy_exports

if TYPE_CHECKING:
    from calibrate.calibration import Fit, fit
    from calibrate.campaigns.campaign import Campaign
    from calibrate.campaigns.reading import read_campaign
    from calibrate.evaluation import evaluate, predict

__all__ = ["Campaign", "Fit", "evaluate", "fit", "predict", "read_campaign"]

__getattr__, __dir__ = lazy_exports(__name__)
