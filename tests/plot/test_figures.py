"""What the figures hold, read back from their artists."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.text import Text

import msi_dask as md
from msi_dask.plot.colors import palette
from tests.cubes import PEAK_BINS, spectra, stripes, table


def pictures(figure):
    return [
        np.ma.filled(drawn.get_array(), np.nan if drawn.get_array().ndim == 2 else 0)
        for drawn in figure.findobj(AxesImage)
    ]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def labels_of(cube):
    return cube["mask"].copy(data=np.where(cube["mask"], stripes(cube.shape[:3]), -1))


@pytest.fixture(scope="module")
def grouped():
    cube = md.simulate((24, 24), representation="centroid", n_peaks=20, n_groups=3).intensity
    return md.group_ions(cube, method="average_linkage").compute()


def test_an_image_has_its_values_true_aspect_and_a_true_scale_bar():
    image = table((1, 11, 40)).assign_attrs(pixel_size={"x": 25, "y": 50}).isel(mz=2)
    figure = md.plot.image(image)
    ax = figure.axes[0]
    np.testing.assert_array_equal(pictures(figure)[0], image[0])
    assert ax.get_aspect() == 2 and ax.get_xlim() == (1.5, 41.5) and ax.get_ylim() == (13.5, 2.5)
    assert {"m/z 102.0000", "200 µm"} <= set(texts(figure))
    assert np.ptp(ax.lines[0].get_xdata()) * 40 * 25 == pytest.approx(200)


def test_a_thinned_image_keeps_its_true_size():
    image = table((1, 11, 40)).isel(mz=2, x=slice(None, None, 4))
    assert md.plot.image(image).axes[0].get_xlim() == (0, 40)


@pytest.mark.parametrize("step", [-1, 2])
def test_a_mirrored_or_thinned_image_keeps_its_positions_and_its_photograph(step):
    image = table().isel(mz=2, y=slice(None, None, step), x=slice(None, None, step))
    ax = md.plot.image(image).axes[0]
    brightest = image[image.argmax(...)]
    x, y = ax.transData.transform((brightest.x.item(), brightest.y.item()))
    assert ax.images[0].get_cursor_data(SimpleNamespace(x=x, y=y)) == brightest.item()
    photo, ions = md.plot.overlay(image, np.ones((2, 2))).axes[0].images
    assert photo.get_extent() == ions.get_extent()


def test_scores_are_centred_on_zero_and_intensities_are_not():
    for drawn in md.plot.image(md.pca(table(), n_components=3).scores).findobj(AxesImage):
        assert drawn.norm.vmin == -drawn.norm.vmax and drawn.cmap.name == "berlin"
    image = table().isel(mz=0)
    assert md.plot.image(image - image.min() - 0.01).axes[0].images[0].cmap.name == "viridis"


def test_a_gallery_shows_every_voxel_once():
    image = table((5, 6, 7)).isel(mz=0)
    figure = md.plot.image(image.chunk(z=2))
    (sheet,) = pictures(figure)
    np.testing.assert_array_equal(
        np.sort(sheet[~np.isnan(sheet)]), np.sort(image.values[image.mask])
    )
    assert {f"z = {z}" for z in range(1, 6)} <= set(texts(figure))


def test_segments_keep_their_colours_and_names_stay_text():
    labels = labels_of(table())
    figure = md.plot.segments(labels.to_dataset(name="labels"), names=["$x^$", "_b", "<c>"])
    (rgba,), mask = pictures(figure), labels.mask.values[0]
    np.testing.assert_array_equal(rgba[mask, :3], palette(3)[labels.values[0][mask]])
    assert (rgba[~mask, 3] == 0).all() and {"_b", "<c>"} <= set(texts(figure))
    assert figure._repr_png_().startswith(b"\x89PNG")  # as a formula, the first name would fail


def test_zooming_into_a_spectrum_brings_back_every_point():
    mz = np.linspace(100, 1000, 200_001)
    cube = md.from_array(np.sin(mz)[None, None], mz, representation="profile")
    ax = md.plot.spectrum(cube).axes[0]
    assert len(ax.lines[0].get_xdata()) < 4100
    ax.set_xlim(500, 501)
    assert np.isin(mz[(mz > 500) & (mz < 501)], ax.lines[0].get_xdata()).all()


def test_peaks_are_marked_at_their_height():
    mean = spectra().mean(("z", "y", "x"))
    figure = md.plot.spectrum(mean, peaks=mean.mz[PEAK_BINS], n_labels=1)
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), mean[PEAK_BINS])
    assert [text.get_text() for text in figure.axes[0].texts] == [f"{mean.idxmax():.3f}"]


def test_two_ions_are_green_and_magenta():
    cube = table()
    figure = md.plot.composite([cube.isel(mz=0), cube.isel(mz=1)], clip=100, separate=True)
    rgba, first, second = pictures(figure)
    for channel, alone in enumerate((second, first, second)):
        expected = 255 * (alone - np.nanmin(alone)) / (np.nanmax(alone) - np.nanmin(alone))
        np.testing.assert_allclose(rgba[..., channel], np.nan_to_num(expected), atol=0.51)


def test_an_overlay_lies_on_a_grey_photograph_and_fades_with_intensity():
    image = table().isel(mz=0)
    photo = np.broadcast_to(np.uint8([255, 0, 0]), (5, 6, 3))
    figure = md.plot.overlay(image, photo, extent=(0, 20, 1, 15), alpha=1, clip=100)
    below, above = pictures(figure)
    assert (below[..., :3] == 54).all() and figure.axes[0].images[0].get_extent() == [0, 20, 15, 1]
    assert above[..., 3].flat[np.nanargmax(image)] == 255
    assert above[..., 3].flat[np.nanargmin(image)] == 0


@pytest.mark.filterwarnings("ignore:All-NaN", "ignore:Mean of empty")
def test_slices_and_projections_equal_numpy():
    image = table((4, 6, 7)).assign_attrs(pixel_size={"x": 10, "y": 10, "z": 30}).isel(mz=0)
    values, figure = image.values, md.plot.slices(image.chunk(x=3), at={"z": 2, "x": 8})
    cases = [(figure, [values[1], values[:, 3], values[:, :, 6].T])]
    for method in ("max", "mean"):
        z, y, x = (getattr(np, f"nan{method}")(values, axis) for axis in range(3))
        cases.append((md.plot.projections(image.chunk(x=3), method=method), [z, y, x.T]))
    for drawn, planes in cases:
        for ours, theirs in zip(pictures(drawn), planes, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    assert np.ptp(figure.axes[0].images[1].get_extent()[2:]) == pytest.approx(12)


def test_components_show_scores_beside_loadings():
    found = md.pca(table(), n_components=3)
    figure = md.plot.components(found, n_components=2)
    np.testing.assert_allclose(pictures(figure)[1], found.scores[0, ..., 1], rtol=1e-5)
    loading = figure.axes[0].child_axes[3].lines[0].get_ydata()[1::3]
    np.testing.assert_allclose(loading, found.loadings[1])


def test_a_preview_shows_both_spectra():
    found = md.preview(spectra(), pixels=[(9, 9)])
    after, before = md.plot.preview(found).axes[0].child_axes
    np.testing.assert_array_equal(before.lines[0].get_ydata(), found.before[0])
    np.testing.assert_array_equal(after.lines[0].get_ydata(), found.after[0])


def test_red_and_green_merge_without_green_cones():
    figure = Figure((1, 1), dpi=20)
    figure.add_axes((0, 0, 1, 1)).imshow([[[0.8, 0.25, 0.2], [0.35, 0.55, 0.15]]], aspect="auto")
    original, _, deutan, _ = pictures(md.plot.color_blindness(figure))
    gaps = [np.abs(p[len(p) // 2, -8] - p[len(p) // 2, -18]).max() for p in (original, deutan)]
    assert gaps[0] > 0.4 and gaps[1] < 0.1


def test_the_linearity_check_draws_the_steps():
    bars = md.plot.linearity("jet", n=8).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], md.plot.color_steps("jet", n=8))


def test_the_matrix_is_sorted_by_group(grouped):
    order = np.argsort(grouped.group.values, kind="stable")
    expected = grouped.similarity.values[order][:, order]
    np.testing.assert_allclose(pictures(md.plot.similarity(grouped))[0], expected)


def test_communities_lie_apart_in_the_network(grouped):
    graph = md.similarity_graph(grouped.similarity)
    edges, dots = md.plot.network(graph).axes[0].collections
    places, group = dots.get_offsets().data, np.array([g for _, g in graph.nodes(data="group")])
    middles = np.array([places[group == g].mean(axis=0) for g in range(group.max() + 1)])
    assert len(edges.get_segments()) == graph.number_of_edges()
    assert (np.linalg.norm(places[:, None] - middles, axis=2).argmin(axis=1) == group).mean() > 0.9


def test_the_gallery_has_each_groups_image(grouped):
    figure = md.plot.groups(grouped, n_groups=2)
    np.testing.assert_allclose(pictures(figure)[1], grouped.images[0, ..., 1])
    assert any(f"Group 0: {int((grouped.group == 0).sum())} ions" in t for t in texts(figure))


def test_the_dendrogram_orders_ions_as_scipy_does(grouped):
    from scipy.cluster.hierarchy import leaves_list

    ax = md.plot.tree(grouped).axes[0]
    np.testing.assert_array_equal(np.argsort(ax.get_xticks()), leaves_list(grouped.linkage.values))


def test_a_segmentation_tree_has_a_leaf_for_each_segment():
    found = md.bisecting_kmeans(table(), n_clusters=3).compute()
    lines, dots = md.plot.tree(found).axes[0].collections
    assert len(lines.get_segments()) == 4
    np.testing.assert_allclose(dots.get_facecolors()[:, :3], palette(3) / 255)


def test_a_spatial_hierarchy_shows_its_regions():
    found = md.spatial_hierarchy(table()).compute()
    boxes = md.plot.tree(found).axes[0].artists
    assert len(boxes) == found.sizes["node"] > 1
    np.testing.assert_array_equal(
        boxes[1].offsetbox.get_data()[..., 0] > 128, found.regions[0, ..., 1]
    )


def test_figures_draw_into_given_axes_and_one_pixel_is_enough():
    figure, one = Figure(), table().isel(y=[8], x=[9])
    left, right = figure.subplots(1, 2)
    assert md.plot.image(one.isel(mz=[0, 1]), ax=left) is figure
    assert md.plot.segments(labels_of(one), ax=right) is figure
    assert len(pictures(figure)) == 3


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: md.plot.image(spectra()), "md.ion_image"),
        (lambda: md.plot.image(table(), cmap="virdis"), "not a Matplotlib colour map"),
        (lambda: md.plot.image(table(), limits=(2, 1)), "lower and a higher"),
        (lambda: md.plot.segments(labels_of(table()), colors=["r"]), "go up to 2"),
        (lambda: md.plot.spectrum(spectra()), "md.mean_spectrum"),
        (lambda: md.plot.spectrum(spectra()[0, 9, 9], mz_range=(1, 2)), "holds no channel"),
        (lambda: md.plot.composite(table()), "two or three"),
        (lambda: md.plot.composite([table()[..., 0], table()[:, 1:, :, 1]]), "different pixels"),
        (lambda: md.plot.overlay(table((2, 6, 7))[..., 0], np.ones((2, 2))), "one section"),
        (lambda: md.plot.slices(table()[..., 0], at={"z": 9}), "runs from 1 to 1"),
        (lambda: md.plot.projections(labels_of(table())), "cannot be projected"),
        (lambda: md.plot.tree(md.pca(table())), "Expected a hierarchy"),
    ],
)
def test_mistakes_are_explained(draw, message):
    with pytest.raises(md.InputError, match=message):
        draw()
