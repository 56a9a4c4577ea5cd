"""Missing responses, levels without rows, and long names of levels."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxclust as jc

FRAME = pd.DataFrame(
    {
        "y": [1.0, np.nan, 3, 2, 5, 4, 2.5, 1],
        "x": [0.5, np.nan, np.nan, 2, 1, 3, 1.5, 4],
        "arm": pd.Categorical(list("acabbaba"), list("abcd")),
    }
)


def model_of(frame=FRAME, **options):
    return jc.PPMx.from_frame(frame, response="y", covariates=["x", "arm"], **options)


@pytest.mark.parametrize(("choice", "dropped"), [("response", [1]), (True, [1, 2])])
def test_which_rows_are_dropped(choice, dropped):
    with pytest.warns(jc.DataWarning):
        assert model_of(drop_incomplete=choice).study.dropped.index.tolist() == dropped


def test_what_is_not_dropped_is_refused():
    with pytest.raises(jc.InputError, match='drop_incomplete="response"'):
        model_of()
    with pytest.raises(jc.InputError, match="'x' is missing in row 2"):
        model_of(drop_incomplete="response", similarity="C")
    with pytest.raises(jc.InputError, match='if not "response", must be True or False'):
        model_of(drop_incomplete="responses")


def test_a_declared_level_without_rows_is_missing_in_new_rows():
    model = model_of(FRAME.drop(1))
    study = jc.PPMx.from_saved(*model.to_saved()).study
    for arm in (["a", "d"], pd.Categorical(["a", "c"])):
        new = pd.DataFrame({"x": 1.0, "arm": arm})
        with pytest.warns(jc.DataWarning, match="in row 1, which no fitted row had"):
            assert np.isnan(study.read_new(new, allow_missing=True).x[:, 1]).tolist() == [
                False,
                True,
            ]
        assert new["arm"].notna().all()
    with pytest.raises(jc.InputError, match="merge the level"):
        study.read_new(new)
    with pytest.raises(jc.InputError, match="a level that the fitted data did not have"):
        study.read_new(new.assign(arm="e"), allow_missing=True)
    # A released checkpoint identifies its data without them.
    assert "unseen" not in model.as_first_read().to_saved()[1]["study"]


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_long_names_of_levels_are_not_drawn_over_each_other():
    levels = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
    model = jc.PPMx(pd.Series(levels * 12), np.arange(60.0), family="ordinal", levels=levels)
    fit = jc.sample(model, warmup=5.0, draws=10.0, chains=1.0, progress=False)
    for figure in (fit.plot.density(), fit.plot.predictive_check()):
        FigureCanvasAgg(figure).draw()
        level = [t for t in figure.axes[0].get_xticklabels() if not t.get_rotation()]
        boxes = [label.get_window_extent() for label in level]
        assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))
