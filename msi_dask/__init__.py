"""Out-of-core mass spectrometry imaging on xarray, Dask and Zarr.

The public names are those in ``__init__.pyi``. Each is imported on first use.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
