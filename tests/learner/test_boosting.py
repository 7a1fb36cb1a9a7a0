import lightgbm
import numpy as np

from transq.learner.boosting import Ensemble, boost


def data(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(n, 3)), rng.integers(2, size=n)])
    y = (x[:, 0] > 0) * x[:, 1] + x[:, 3] + 0.3 * rng.normal(size=n)
    return x, y - y.mean()


def test_the_arrays_predict_as_lightgbm_does():
    x, y = data()
    booster = lightgbm.train({"verbosity": -1, "num_threads": 1}, lightgbm.Dataset(x, y), 30)
    ensemble = Ensemble.of((tree["tree_structure"] for tree in booster.dump_model()["tree_info"]), 1.0)
    new = np.vstack([x, 3 * data(seed=1)[0]])
    np.testing.assert_allclose(ensemble.predict(new), booster.predict(new), atol=1e-12)


def test_a_folds_trees_know_nothing_of_its_responses():
    """Shuffling them may change the number of rounds, and so only the trees that both fits have are compared."""
    (x, y), fold, w = data(), np.arange(600) % 5, np.ones(600)
    shuffled = y.copy()
    shuffled[fold == 0] = y[fold == 0][::-1]
    first, second = (boost(x, each, w, fold, 0)[0][0] for each in (y, shuffled))
    n = min(len(first.value), len(second.value))
    assert n > 50
    np.testing.assert_allclose(first.value[:n], second.value[:n], rtol=1e-5)


def test_the_average_is_that_of_the_folds():
    x, y = data()
    by_fold, average = boost(x, y, np.ones(600), np.arange(600) % 5, 0)
    np.testing.assert_allclose(average.predict(x), np.mean([each.predict(x) for each in by_fold], axis=0))
