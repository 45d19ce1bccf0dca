"""Monte Carlo for partially observed Markov processes, with an exact oracle for every sampler.

The public interface is the names in ``mcsim.__all__``; every submodule is private. The names are
listed in ``__init__.pyi`` and imported on first use, which keeps the command line quick to start.
"""

import lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
