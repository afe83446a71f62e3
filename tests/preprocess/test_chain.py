import msi_dask as md
from tests import cubes
from tests.contract import Case, contract


def clean(cube):
    return cube.pipe(md.smooth).pipe(md.remove_baseline).pipe(md.normalize)


TestContract = contract(defaults=Case(clean, cubes.spectra, gpu=True))
