"""Functional connectomes for whole cohorts, on CPUs and GPUs.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import lazy_loader

from gpufc.version import __version__ as __version__

# __init__.pyi lists the names. Each is imported at first use, so that `gpufc --help` does not wait
# for NumPy, Numba or Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
