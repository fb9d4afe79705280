from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt
from matplotlib.text import Text

import jaxtrans as jt
from jaxtrans._output.plots import draw
from tests.designs import GROUPED, grouped, mixed

NAMES = {"x": r"$\frac{$", "w": "<script>w</script>", "g": "$g$"}


@pytest.fixture(scope="module")
def hostile():
    data = mixed(2000).replace({"g": {"b": "<b>", "c": r"$\x$"}}).rename(columns=NAMES)
    return jt.fit_formula("y ~ s(`{x}`) + `{w}` + `{g}`".format(**NAMES), data)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("kind", "panels"),
    [
        ("overview", 6),
        ("components", 1),
        ("residuals", 4),
        ("influence", 1),
        ("categories", 1),
        ("prediction", 3),
    ],
)
def test_plots_draw_names_that_are_not_valid_mathematics(hostile, kind, panels):
    figure = hostile.plot(kind)
    figure.canvas.draw()
    assert len(figure.axes) == panels


def test_a_panel_draws_the_fits_own_numbers_on_a_given_axes(hostile):
    ax = plt.subplots()[1]
    hostile.plot("profile", ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), hostile.profile)
    with pytest.raises(jt.InputError, match="panels"):
        hostile.plot("overview", ax)


def test_a_model_saved_without_rows_still_plots(hostile, tmp_path):
    hostile.save(tmp_path / "model")
    assert len(jt.load(tmp_path / "model").plot().axes) == 5


def test_each_level_has_a_line_in_one_panel(grouped_fit):
    ax = grouped_fit.plot("components").axes[0]
    assert [entry.get_text().strip() for entry in ax.get_legend().get_texts()] == ["c", "a", "b"]
    np.testing.assert_array_equal(
        ax.lines[2].get_ydata(), grouped_fit.component("x").loc["b", "estimate"]
    )


def test_categories_are_drawn_against_their_base(mixed_fit):
    ax = mixed_fit.plot("categories").axes[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a (base)", "b", "c"]
    np.testing.assert_array_equal(
        ax.lines[1].get_xdata(), [0, *mixed_fit.coefficients["estimate"][:2]]
    )


def test_a_prediction_is_drawn_in_the_responses_units(mixed_fit):
    x, median = (
        mixed_fit.plot("prediction", along="x", at={"g": "b", "w": 1}).axes[0].lines[0].get_data()
    )
    np.testing.assert_allclose(median, mixed_fit.predict({"x": x, "g": "b", "w": 1}, "median"))
    with pytest.raises(jt.InputError, match="no column 'z'"):
        mixed_fit.plot("prediction", along="z")


def test_a_skewed_covariate_gets_an_axis_that_spreads_its_rows():
    data = mixed(2000)
    data["area"] = 9000 * np.exp(1.3 * data.w)
    even, skewed = jt.fit_formula("y ~ s(x) + s(area) + g", data).plot("components").axes
    assert even.get_xscale() == "linear"
    deciles = np.column_stack([data.area.quantile([0.1, 0.9]), [0, 0]])
    shown = (skewed.transData - skewed.transAxes).transform(deciles)[:, 0]
    assert np.ptp(data.area.quantile([0.1, 0.9])) < 0.1 * np.ptp(data.area)
    assert np.ptp(shown) > 0.3


@pytest.mark.parametrize("kind", ["components", "prediction", "residuals"])
def test_dates_are_written_as_dates_and_durations_are_not(kind):
    data = mixed(2000)
    wait = pd.to_timedelta(data.w.rank(), unit="D")
    data = data.assign(day=pd.Timestamp("2010") + pd.to_timedelta(data.x.rank(), "D"), wait=wait)
    figure = jt.fit_formula("y ~ s(day) + s(wait) + g", data).plot(kind)
    figure.draw_without_rendering()
    ticks = {ax.get_xlabel(): [t.get_text() for t in ax.get_xticklabels()] for ax in figure.axes}
    assert "2012" in ticks["day"]
    assert "1000" in ticks["wait"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_pages_keep_text_as_text_and_need_nothing_else(hostile, tmp_path):
    hostile.report(tmp_path / "page.html", hostile.bootstrap(6, seed=0))
    report = Page((tmp_path / "page.html").read_text("utf-8"))
    for page in (report, Page(hostile._repr_html_())):
        assert not page.tags & {"script", "b", "link"}
        assert "$g$[<b>]" in page.text
        assert NAMES["w"] in page.text
    assert len(report.sources) == 10
    assert all(source.startswith("data:image/png") for source in report.sources)


@pytest.fixture(scope="module")
def japanese():
    # Of the fonts that come with matplotlib, only STIX has this letter.
    data = grouped(2000).replace({"g": {"b": "\u306e"}}).rename(columns={"x": "x\u306e"})
    return jt.fit_formula(GROUPED.replace("(x", "(x\u306e"), data)


@pytest.mark.parametrize("kind", ["components", "categories", "prediction"])
def test_names_outside_the_default_font_borrow_another(japanese, kind, recwarn):
    figure = japanese.plot(kind)
    figure.canvas.draw()
    texts = [text for text in figure.findobj(Text) if "\u306e" in text.get_text()]
    assert {len(text.get_fontfamily()) for text in texts} == {2}
    assert [w for w in recwarn if "missing from" in str(w.message)] == []


def test_a_colour_bar_borrows_a_font_and_so_does_a_font_of_the_users_choice(recwarn):
    def panel(ax):
        ax.figure.colorbar(ax.imshow([[0, 1]]), ax=ax, label="\u306e")
        ax.set_title("Ж", family="cmss10")

    figure, (ax, other) = plt.subplots(2)
    other.set_title("\u306e", visible=False)
    draw([panel], ax)
    figure.canvas.draw()
    assert [w for w in recwarn if "missing from" in str(w.message)] == []
    assert len(other.title.get_fontfamily()) == 1


def test_no_legend_lies_over_its_axes_or_its_title(mixed_fit):
    for kind in ("overview", "prediction"):
        figure = mixed_fit.plot(kind)
        figure.draw_without_rendering()
        boxes = [(ax.get_legend().get_window_extent(), ax) for ax in figure.axes if ax.get_legend()]
        assert len(boxes) >= 2
        for box, ax in boxes:
            assert ax.bbox.y1 - 1 <= box.y0 < box.y1 <= ax.title.get_window_extent().y0 + 1


@pytest.mark.thorough
def test_a_column_of_zeros_and_ones_is_two_points(zeros_fit):
    ax = zeros_fit.plot("prediction", along="d").axes[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0", "1"]
    assert [(len(line.get_xdata()), line.get_linestyle()) for line in ax.lines] == [(2, "None")]
    ax = next(ax for ax in zeros_fit.plot("residuals").axes if ax.get_xlabel() == "d")
    assert {line.get_linestyle() for line in ax.lines} == {"None"}


@pytest.mark.thorough
def test_survival_curves_lie_over_kaplan_and_meiers():
    from scipy import stats

    data = mixed(2000)
    end = np.random.default_rng(3).uniform(25, 70, 2000)
    data = data.assign(seen=data.y < end, y=np.minimum(data.y, end))
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=jt.Censoring(event="seen"))
    ax, own = fit.plot("survival", by="g").axes[0], data[data.g == "a"]
    (steps, shares), (times, curve) = (line.get_data() for line in ax.lines[:2])
    expected = stats.ecdf(stats.CensoredData.right_censored(own.y, ~own.seen)).sf
    np.testing.assert_allclose(shares[1:], expected.evaluate(steps[1:]), atol=1e-12)
    np.testing.assert_allclose(curve, expected.evaluate(times), atol=0.04)
    middle = fit.average(lambda y: y > times[60], by="g", method="model").loc["a"]
    band = ax.collections[0].get_paths()[0].vertices
    ends = np.unique(band[band[:, 0] == times[60], 1])
    np.testing.assert_allclose(ends, middle[["lower", "upper"]], atol=0.003)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_the_survival_band_of_a_wholly_censored_group_has_no_bound():
    data = mixed(2000).assign(seen=lambda d: d.g != "c")
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=jt.Censoring(event="seen"))
    with pytest.warns(jt.FitWarning, match="is arbitrary"):
        ax = fit.plot("survival", by="g").axes[0]
    known, _, unknown = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    assert np.minimum(unknown, 1 - unknown).max() < 1e-6 < 0.4 < np.minimum(known, 1 - known).max()
    assert np.ptp(unknown) > 0.999
