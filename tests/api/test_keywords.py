"""An unknown keyword to anything public is explained."""

import inspect
import pickle

import pytest

import plaqr_formula as pq
from plaqr_formula.api.comparison import Comparison
from plaqr_formula.display.plots.methods import Plots
from plaqr_formula.display.summary import Summary
from plaqr_formula.sklearn import PlaqrRegressor

OWNERS = [pq, pq.datasets, pq.Fit, pq.Model, Plots, Summary, Comparison, pq.datasets.Simulation]
PUBLIC = [
    member
    for owner in [*OWNERS, PlaqrRegressor]
    for name, member in vars(owner).items()
    if inspect.isfunction(member)
    and not name.startswith("_")
    and not {"options", "params"} & set(inspect.signature(member).parameters)
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__qualname__)
def test_every_public_call_names_an_unknown_keyword(function):
    with pytest.raises(pq.PlaqrError, match=rf"{function.__name__}\(\) has no argument 'nope'"):
        function(nope=1)


def test_the_nearest_or_equivalent_keyword_is_named(fit):
    for call, keyword, hint in [
        (fit.summary, "se", "Here it is called 'method'"),
        (fit.predict, "newdata", "Here it is called 'new'"),
        (fit.infer, "R", "Here it is called 'draws'"),
        (fit.plot.coef, "levle", "Did you mean 'level'"),
        (fit.residuals, "type", "It takes none"),
        (PlaqrRegressor, "nlam", r"PlaqrRegressor\(\) has no .* 'options'"),
    ]:
        with pytest.raises(TypeError, match=hint):
            call(**{keyword: 1})


def test_warnings_point_at_the_caller(fit, data):
    with pytest.warns(pq.PlaqrWarning, match="extended linearly") as caught:
        fit.predict(new=data.assign(z=2.0))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_checked_call_keeps_its_signature_and_pickles():
    assert list(inspect.signature(pq.load).parameters) == ["path", "trusted"]
    assert pickle.loads(pickle.dumps(pq.load)) is pq.load
