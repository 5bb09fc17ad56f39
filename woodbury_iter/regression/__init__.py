"""Linear regression whose fits can be changed, and diagnosed, without refitting."""

from ._model import Model, fit
from ._rolling import RollingResult, rolling

__all__ = ["Model", "RollingResult", "fit", "rolling"]
