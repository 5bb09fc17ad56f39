"""Linear regression whose fits can be changed, and diagnosed, without refitting."""

from ._regression.model import Model, fit
from ._regression.rolling import RollingResult, rolling

__all__ = ["Model", "RollingResult", "fit", "rolling"]
