from . import plot as plot
from .errors import InputError as InputError
from .errors import MsiWarning as MsiWarning
from .reduce.pca import pca as pca

__version__: str
