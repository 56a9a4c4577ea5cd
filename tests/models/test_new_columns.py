import pytest

import jaxclust as jc


def in_capitals(frame, tmp_path):
    frame.rename(columns=str.upper).to_csv(tmp_path / "new.csv", index=False)
    return jc.read_table(tmp_path / "new.csv")


def test_optional_columns_of_a_new_file_are_found_in_any_case(tmp_path):
    frame = jc.PPMx.simulate().frame.assign(code=range(1000, 1200))
    study = jc.PPMx.from_frame(frame, response="y", covariates=["x1"], id="code").study
    new = study.read_new(in_capitals(frame, tmp_path))
    assert new.ids[0] == 1000
    assert new.y == pytest.approx(frame["y"].to_numpy())

    survey = jc.RPC.simulate(n_subjects=100, n_items=5)
    study = jc.RPC.from_frame(survey.frame, items=survey.items, subpopulation="subpopulation").study
    new = study.read_new(in_capitals(survey.frame, tmp_path))
    assert (new.subpopulation == study.subpopulation).all()


def test_a_grouped_score_is_categorical():
    frame = jc.PPMx.simulate().frame.assign(score=["0", "0", "1-2", "3"] * 50)
    study = jc.PPMx.from_frame(frame, response="y", covariates=["score"]).study
    assert study.x_names == ("score[1-2]", "score[3]")
