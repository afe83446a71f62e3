"""The measures written plainly, one pair of images at a time. Images are NaN off the mask."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats
from scipy.spatial import distance
from skimage.filters import threshold_otsu
from sklearn.metrics import confusion_matrix, mutual_info_score


def inside(image):
    return image[~np.isnan(image)]


def unit(image):
    return (image - np.nanmin(image)) / (np.nanmax(image) - np.nanmin(image))


def levels(image, n):
    return np.minimum(inside(image) * n, n - 1).astype(int)


def bright(image):
    found = np.zeros(image.shape, bool)
    found[~np.isnan(image)] = levels(image, 256) > threshold_otsu(levels(image, 256))
    return found


def blur(image, level):
    def smooth(values):
        return ndimage.gaussian_filter(values, 0.8 * level**0.5, mode="constant", truncate=3)

    known = ~np.isnan(image)
    return smooth(np.nan_to_num(image)) / np.where(known, smooth(known * 1.0), np.nan)


def prepared(image):
    return blur(unit(image) * bright(unit(image)), 1)


def gradient(image):
    parts = []
    for axis in range(3):
        steps = np.diff(image, axis=axis, prepend=np.nan, append=np.nan)
        both = np.ma.masked_invalid(sliding_window_view(steps, 2, axis))
        parts.append(both.mean(axis=-1).filled(0) + 0 * image)
    return np.array(parts) + 0.0


def local(x, y, window):
    """Means, standard deviations and the covariance in the window of each measured pixel."""

    def windows(image):
        views = sliding_window_view(
            np.pad(image, window // 2, constant_values=np.nan), [window] * 3
        )
        return views[~np.isnan(image)].reshape(-1, window**3)

    a, b = windows(x), windows(y)
    ma, mb = np.nanmean(a, axis=1), np.nanmean(b, axis=1)
    covariance = np.nanmean((a - ma[:, None]) * (b - mb[:, None]), axis=1)
    return ma, mb, np.nanstd(a, axis=1), np.nanstd(b, axis=1), covariance


def ratio(a, b, c):
    return (2 * a * b + c) / (a**2 + b**2 + c)


def steepness(image):
    return np.linalg.norm(gradient(image), axis=0)


def alignment(x, y):
    a, b = inside(steepness(x)), inside(steepness(y))
    dot = inside((gradient(x) * gradient(y)).sum(axis=0))
    return a, b, (np.where((a == 0) & (b == 0), 1, dot / np.maximum(a * b, 1e-300)) + 1) / 2


def pearson(x, y):
    return stats.pearsonr(inside(x), inside(y)).statistic


def cosine(x, y):
    return 1 - distance.cosine(inside(x), inside(y))


def angular(x, y):
    return 1 - 2 * np.arccos(cosine(x, y)) / np.pi


def ssim(x, y, window):
    ma, mb, sa, sb, covariance = local(x, y, window)
    return np.mean(ratio(ma, mb, 1e-4) * (2 * covariance + 9e-4) / (sa**2 + sb**2 + 9e-4))


def multifeature(x, y, window):
    def angle(image):
        return np.degrees(np.arctan2(*gradient(image)[1:])) + 180

    scores = []
    for feature in (np.asarray, angle, steepness):
        ma, mb, sa, sb, covariance = local(feature(x), feature(y), window)
        structure = (covariance + 1e-4) / (sa * sb + 1e-4)
        scores.append(np.cbrt(ratio(ma, mb, 1e-4) * ratio(sa, sb, 1e-4) * structure))
    return np.max(scores, axis=0).mean()


def shared_pixel(x, y):
    return 1 - distance.braycurtis(inside(x), inside(y))


def local_std(x, y, window):
    return ratio(*local(x, y, window)[2:4], 1e-5).mean()


def intensity_magnitude_angle(x, y):
    a, b, angle = alignment(x, y)
    return np.mean(ratio(inside(x), inside(y), 1e-5) + ratio(a, b, 1e-5) + angle) / 3


def contingency(x, y):
    table = confusion_matrix(*(np.digitize(inside(image), [0.2, 0.8]) for image in (x, y)))
    return (np.trace(table) - (table.sum() - np.trace(table))) / table.sum()


def gradient_information(x, y):
    a, b, angle = alignment(x, y)
    return np.average(angle, weights=np.minimum(a, b))


def hypergeometric(x, y):
    def one_way(a, b):
        p, q = b.sum() / inside(x).size, (a & b).sum() / a.sum()
        if q in (0, 1):
            return 2 * q - 1
        return np.sign(q - p) * (1 - ((p / q) ** q * ((1 - p) / (1 - q)) ** (1 - q)) ** 2)

    return (one_way(bright(x), bright(y)) + one_way(bright(y), bright(x))) / 2


def histogram(x, y):
    a, b = (np.histogram(inside(image), 256, (0, 1))[0] / inside(x).size for image in (x, y))
    return 1 - distance.euclidean(np.sqrt(a), np.sqrt(b)) / np.sqrt(2)


def mutual_information(x, y):
    return mutual_info_score(levels(x, 16), levels(y, 16))


def matrix(cube, measure, scales=(0,), prepare=False, **options):
    images = list(np.moveaxis(cube.values, 3, 0))
    if prepare:
        images = [prepared(image) for image in images]
    if measure not in ("pearson", "cosine", "angular"):
        images = [unit(image) for image in images]
    compare = globals()[measure]
    spaces = [[blur(image, level) for image in images] for level in scales]
    return np.mean([[[compare(x, y, **options) for y in s] for x in s] for s in spaces], axis=0)
