"""The scikit-learn estimators, against scikit-learn's own checks and models."""

import pickle
import sys

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

from hpcopt import InputError, LinearClassifier, LinearRegressor
from tests.support.launch import run
from tests.support.problems import make_data


@pytest.mark.parametrize("estimator", [LinearClassifier(), LinearRegressor()], ids=["classifier", "regressor"])
def test_every_check_of_scikit_learn_passes(estimator):
    outcomes = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(outcomes) > 40
    assert [(one["check_name"], one["exception"]) for one in outcomes if one["status"] == "failed"] == []


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1.0: 3.0}])
def test_the_default_classifier_is_scikit_learns_logistic_regression(loss, class_weight):
    X, y = make_data(loss)
    weights = np.random.default_rng(0).uniform(0, 3, y.size)
    ours = LinearClassifier(class_weight=class_weight, tol=1e-12).fit(X, y, weights)
    theirs = LogisticRegression(class_weight=class_weight, tol=1e-10, max_iter=1000).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_the_hinge_loss_fits_each_class_against_the_rest_and_has_no_probabilities():
    X, y = make_data("multinomial")
    ours = LinearClassifier("hinge", tol=1e-9).fit(X, y)
    theirs = [SVC(kernel="linear", tol=1e-8).fit(X.toarray(), y == label).coef_[0] for label in range(3)]
    np.testing.assert_allclose(ours.coef_, theirs, atol=1e-3)
    assert not hasattr(ours, "predict_proba")


@pytest.mark.parametrize(("own", "theirs"), [({}, Ridge()), ({"l1": 0.02}, Lasso(0.02, tol=1e-10))])
def test_the_regressor_is_ridge_or_the_lasso(own, theirs):
    X, y = make_data("squared")
    ours = LinearRegressor(tol=1e-12, **own).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.fit(X.toarray(), y).predict(X.toarray()), atol=1e-5)


def test_a_grid_search_over_a_text_pipeline_survives_pickling():
    rng, topics = np.random.default_rng(0), {"sea": "wave tide ship", "sky": "cloud wing star", "soil": "root seed mud"}
    labels = [*topics] * 20
    texts = [" ".join(rng.choice([*topics[label].split(), "the", "of"], 8)) for label in labels]
    pipeline = make_pipeline(TfidfVectorizer(), LinearClassifier())
    search = GridSearchCV(pipeline, {"linearclassifier__l1": [10.0, 1e-3]}, cv=3).fit(texts, labels)
    assert search.best_params_ == {"linearclassifier__l1": 1e-3}
    assert list(pickle.loads(pickle.dumps(search)).predict(["the tide", "mud of seed"])) == ["sea", "soil"]


def test_a_spent_budget_warns_and_a_wrong_loss_is_refused():
    X, y = make_data()
    with pytest.warns(ConvergenceWarning, match="max-epochs 1 was spent"):
        LinearClassifier(solver="pegasos").fit(X, y)
    with pytest.raises(InputError, match="squared, huber"):
        LinearRegressor("hinge").fit(X, y)


def test_a_missing_scikit_learn_is_named():
    code = "import sys, hpcopt; sys.modules['sklearn'] = None; hpcopt.LinearClassifier"
    assert "need scikit-learn" in run([sys.executable, "-c", code], status=1).stderr.splitlines()[-1]
