"""Linear regression whose fits can be changed, and diagnosed, without refitting."""

from ._accumulator import Accumulator
from ._model import Model, fit
from ._ridge import choose_ridge
from ._rolling import RollingResult, rolling

__all__ = ["Accumulator", "Model", "RollingResult", "choose_ridge", "fit", "rolling"]
