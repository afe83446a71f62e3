from .images import image as image
from .images import segments as segments
from .spectra import spectrum as spectrum
