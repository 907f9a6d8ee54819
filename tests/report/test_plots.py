import io

import numpy as np
import pytest

import tumodels as tum

figure = pytest.importorskip("matplotlib.figure")

PLOTS = {
    "values": lambda fit, ax: fit.plot_values(ax=ax),
    "segments": lambda fit, ax: fit.plot_values(
        ["PeGenF", "HhCh"], currency="$$", ax=ax
    ),
    "vtts": lambda fit, ax: fit.plot_vtts(vtts={"car": 12.4}, ax=ax),
    "individual": lambda fit, ax: fit.plot_individual_values(ax=ax),
    "fit": lambda fit, ax: fit.plot_fit(ax=ax),
    "residuals": lambda fit, ax: fit.plot_residuals("Ef1", ax=ax),
    "supply": lambda fit, ax: fit.plot_labor_supply(ax=ax),
    "sensitivity": lambda fit, ax: fit.plot_sensitivity([0.9, 1.1], ax=ax),
    "scenario": lambda fit, ax: fit.plot_scenario({"w": 30.0}, method="delta", ax=ax),
    "comparison": lambda fit, ax: tum.compare_segmentations(fit, "HhCh").plot(ax=ax),
}


@pytest.fixture
def ax():
    return figure.Figure().subplots()


@pytest.mark.parametrize("name", PLOTS)
def test_plots_have_units_and_no_colour(time_fit, ax, name):
    image = pytest.importorskip("matplotlib.image")
    assert PLOTS[name](time_fit, ax) is ax.figure
    labels = ax.get_xlabel() + ax.get_ylabel()
    assert " per " in labels or "%" in labels
    stream = io.BytesIO()
    ax.figure.savefig(stream, dpi=40)
    pixels = image.imread(io.BytesIO(stream.getvalue()))[..., :3]
    assert np.ptp(pixels, axis=-1).max() == 0
    assert pixels.min() < 0.5


def test_bars_are_the_values(joint_fit, ax):
    joint_fit.plot_vtts(ax=ax)
    heights = [bar.get_height() for bar in ax.patches]
    assert heights == pytest.approx(
        [*joint_fit.vtts, *[joint_fit.vol] * 4, *joint_fit.vtat]
    )


def test_points_are_the_observations(persons, time_fit, ax):
    time_fit.plot_fit("Tf1", ax=ax)
    expected = np.column_stack([time_fit.fittedvalues["Tf1"], persons["Tf1"]])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)


def test_a_figure_is_made_when_none_is_given(mode_fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    made = mode_fit.plot_values()
    assert list(made.axes[0].lines[0].get_xdata()) == list(mode_fit.vtts)
    pyplot.close(made)


def test_skewed_values_get_a_log_scale(time_fit):
    def scales(*args, **options):
        ax = figure.Figure().subplots()
        time_fit.plot_individual_values(*args, **options, ax=ax)
        return ax.get_xscale(), ax.get_yscale()

    assert scales() == ("log", "log")
    assert scales(log=False) == scales("VTAW") == ("linear", "linear")
    assert scales("VTAW", log=True) == ("log", "symlog")
    ax = figure.Figure().subplots()
    time_fit.plot_distribution(log=True, ax=ax)
    assert ax.get_xscale() == "log"
