from . import plot as plot
from .engine.clusters import cluster as cluster
from .engine.gpu import to_device as to_device
from .errors import InputError as InputError
from .errors import MsiWarning as MsiWarning
from .io.store.writing import save as save
from .peaks.extraction import extract_peaks as extract_peaks
from .peaks.extraction import ion_image as ion_image
from .peaks.finding import find_peaks as find_peaks
from .peaks.summary import base_peak_spectrum as base_peak_spectrum
from .peaks.summary import mean_spectrum as mean_spectrum
from .peaks.summary import tic_image as tic_image
from .pipeline.models import apply as apply
from .pipeline.preview import preview as preview
from .preprocess.baseline import remove_baseline as remove_baseline
from .preprocess.normalization import normalize as normalize
from .preprocess.smoothing import smooth as smooth
from .reduce.fastmap import fastmap as fastmap
from .reduce.pca import pca as pca
from .reduce.scaling import scale as scale
from .reduce.scaling import transform as transform
from .segment.kmeans import kmeans as kmeans
from .segment.markers import markers as markers
from .segment.scores import compare_labels as compare_labels
from .simulation.simulate import simulate as simulate

__version__: str
