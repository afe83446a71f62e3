from . import plot as plot
from .engine.gpu import to_device as to_device
from .errors import InputError as InputError
from .errors import MsiWarning as MsiWarning
from .peaks.summary import base_peak_spectrum as base_peak_spectrum
from .peaks.summary import mean_spectrum as mean_spectrum
from .peaks.summary import tic_image as tic_image
from .preprocess.baseline import remove_baseline as remove_baseline
from .preprocess.normalization import normalize as normalize
from .preprocess.smoothing import smooth as smooth
from .reduce.pca import pca as pca

__version__: str
