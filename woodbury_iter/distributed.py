"""The backend for Dask arrays. It needs the extra ``dask``."""

from ._backends.dask_qr import DaskQR

__all__ = ["DaskQR"]
