"""Figures of links, and every figure in the user's axes."""

from functools import cache

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from cases import CASES
from examples import drifting
from matplotlib.patches import Circle, FancyArrowPatch
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
NAMES, BANDS = ["Oz", "Cz", "Fz", "T8"], {"alpha": (8, 12), "beta": (13, 30)}
MONTAGE = "easycap-M1"


def epochs(strength):
    coefs = [np.diag([0.8, 0.5, 0.4, 0.6]) + strength * np.diag([1, 0, 0], -1)]
    values = se.simulate.noisy_var(coefs, 2000, 0, rng=0).to_numpy().reshape(20, 100, 4).swapaxes(1, 2)
    return mne.EpochsArray(values, mne.create_info(NAMES, 100, "eeg"), verbose="error").set_montage(MONTAGE)


@cache
def fitted(strength=0.5):
    return se.EmbeddedVAR(epochs(strength), obs_cov="zero").fit()


def places(figure):
    return np.array([patch.center for patch in figure.axes[0].patches if isinstance(patch, Circle)])


def arrows(axes):
    return [(one.patchA.center, one.patchB.center) for one in axes.patches if isinstance(one, FancyArrowPatch)]


def test_the_head_comes_from_the_montage_and_survives_saving(tmp_path):
    test = fitted().time_reversed_granger()
    figure = test.plot_network()
    back, top, front, right = found = places(figure)
    assert back[1] < top[1] < front[1] and right[0] > 0.5 and abs(front[0]) < 0.05 and figure.axes[0].lines
    assert_allclose(arrows(figure.axes[0]), [[back, top]])
    fitted().save(tmp_path / "fit.zip")
    assert_allclose(places(se.load(tmp_path / "fit.zip").gpdc().plot_network()), found)
    for given in (MONTAGE, mne.channels.make_standard_montage(MONTAGE), epochs(0), epochs(0).info):
        assert_allclose(places(test.plot_network(positions=given)), found)


def test_a_circle_and_given_places():
    measure, square = fitted().gpdc(), np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    plain = se.EmbeddedVAR(epochs(0.5).set_montage(None), obs_cov="zero").fit().coherence()
    for figure in (measure.plot_network(positions="circle", n_links=2), plain.plot_network(n_links=2)):
        assert_allclose(places(figure), [[0, 1], [1, 0], [0, -1], [-1, 0]], atol=1e-12)
        assert not figure.axes[0].lines and len(arrows(figure.axes[0])) == 2
        assert_allclose(arrows(figure.axes[0])[-1], places(figure)[:2])
    for given in (5 * square + 2, dict(zip(NAMES, square, strict=True)), pd.DataFrame(square, NAMES)[::-1]):
        assert_allclose(places(measure.plot_network(positions=given)), square)


def test_each_band_has_a_matrix_of_all_values_on_one_scale():
    test = fitted().time_reversed_granger(BANDS)
    for axes, name, values in zip(test.plot_matrix().axes, BANDS, test.value, strict=False):
        assert_allclose(axes.images[0].get_array().filled(0), values)
        assert axes.images[0].get_clim() == (test.value.min(), test.value.max()) and axes.get_title().startswith(name)
        assert axes.collections[0].get_offsets().tolist() == [[0, 1]]
    figure, (left, right) = plt.subplots(1, 2)
    assert test.plot_matrix(band="beta", vmax=2, ax=left) is test.plot_network(band="beta", ax=right) is figure
    assert left.images[0].get_clim() == (-2, 2) and right.get_title().startswith("beta") and len(arrows(right)) == 1


def test_conditions_are_overlaid_on_a_scale_that_holds_both():
    weak, strong = (fitted(strength).spectral_granger() for strength in (0.2, 0.5))
    figure = weak.plot(label="rest")
    assert strong.plot(label="task", ax=figure.axes) is figure
    link = figure.axes[4]
    assert_allclose([line.get_ydata() for line in link.lines], [weak.value[:, 1, 0], strong.value[:, 1, 0]])
    assert figure.axes[1].get_ylim() == link.get_ylim() and link.get_ylim()[1] > strong.value.max()
    assert [text.get_text() for text in figure.axes[1].get_legend().texts] == ["rest", "task"]
    assert all(axes.lines[0].get_color() != axes.lines[1].get_color() for axes in figure.axes)
    (axes,) = fitted().imaginary_coherence().plot(target="Cz", source="Oz").axes
    assert axes.get_ylim()[0] < axes.lines[0].get_ydata().min() < 0


def test_maps_take_their_colours_from_the_data():
    results = se.TimeVaryingVAR(drifting(), 1).fit(n_starts=1)
    measure = results.spectral_granger(stride=20)
    low, high = measure.plot().axes[1].collections[0].get_clim()
    links = measure.value[..., [0, 1], [1, 0]]
    assert low == 0 and np.quantile(links, 0.99) < high <= links.max()
    assert measure.plot(target=0, source=1, vmax=3).axes[0].collections[0].get_clim() == (0, 3)
    low, high = results.imaginary_coherence(stride=20).plot().axes[1].collections[0].get_clim()
    assert low == -high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda test: test.plot_matrix(ax=plt.gca()), "1 x 2 panels"),
        (lambda test: test.plot_matrix(ax=plt.gcf()), "ax must be"),
        (lambda test: test.plot_matrix(band="gamma"), "band must name"),
        (lambda test: test.plot_matrix(vmax=0), "vmax must be"),
        (lambda test: test.plot_network(positions={"Oz": (0, 1)}), "no place for the channels Cz, Fz, T8"),
        (lambda test: test.plot_network(positions=np.ones((3, 2))), "each of the 4 channels"),
        (lambda test: test.plot_network(positions="head"), "positions must be"),
        (lambda test: fitted().gpdc().plot(target="Pz"), "not one of the channels"),
        (lambda test: fitted().gpdc().plot(vmax=1), "vmax is for the maps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fitted().time_reversed_granger(BANDS))


FIGURES = {
    "EmbeddedVAR": [lambda r: r.plot, lambda r: r.irf().plot, lambda r: r.fevd().plot, lambda r: r.rpdc().plot],
    "LinearStateSpace": [lambda r: r.plot_states],
    "ICLSS-pure": [lambda r: r.plot_sources, lambda r: r.plot_spectra, lambda r: r.plot_poles],
    "TimeVaryingVAR-joint": [lambda r: r.plot_coefs, lambda r: r.gpdc(stride=50).plot],
    "PenalizedLDS-c": [lambda r: r.plot_scree, lambda r: r.plot_connectivity],
}


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case.name in FIGURES], ids=lambda case: case.name)
def test_a_figure_in_the_users_axes_has_the_same_panels_and_leaves_the_rest_alone(case):
    for plot in (get(case.fitted) for get in FIGURES[case.name]):
        own = [axes for axes in plot().axes if axes.get_label() != "<colorbar>"]
        figure, given = plt.subplots(len(own))
        assert plot(ax=given) is figure and not figure.texts and not figure.legends
        assert [len(axes.lines) for axes in own] == [len(axes.lines) for axes in np.ravel(given)]
        assert all(axes.has_data() for axes in np.ravel(given))
        plt.close("all")
