import numpy as np
import scipy.sparse

from hpcopt.datasets.memory import shard_of
from hpcopt.driver.categories import find_categories
from hpcopt.driver.spreading import _labels_alike
from hpcopt.team import share
from tests.support.launch import on_ranks
from tests.support.problems import click_log, make_data, text_rows


def _sorted_and_shuffled(team):
    X, y = make_data(rows=3000)
    own = slice(*share(y.size, team.rank, team.size))
    for labels, alike in ((y, True), (np.sort(y), False), (1e9 + np.sort(y), False), (0 * y, True)):
        assert _labels_alike(shard_of(X[own], labels[own], None, team), team) == alike


def test_ranks_notice_a_file_sorted_by_label():
    on_ranks(_sorted_and_shuffled, ranks=3)


def _kinds_of_rows(team):
    (clicks, y), text, rng = click_log(3000), text_rows(3000, 5000, 30)[0], np.random.default_rng(0)
    scaled, numbers = clicks @ scipy.sparse.diags(1 + rng.random(clicks.shape[1])), rng.standard_normal((3000, 40))
    mixed = scipy.sparse.hstack([clicks, numbers], "csr")
    own = slice(*share(y.size, team.rank, team.size)) if team.rank else slice(0)  # one rank has no rows
    for rows, found in [
        *((rows, (True, True)) for rows in (clicks, scaled, mixed)),
        ((text != 0) * 1.0, (True, False)),
        *((rows, (False, False)) for rows in (text, numbers)),
    ]:
        assert find_categories(shard_of(rows[own], y[own], None, team), team) == found


def test_categories_are_told_from_text_and_numbers():
    on_ranks(_kinds_of_rows, ranks=3)
