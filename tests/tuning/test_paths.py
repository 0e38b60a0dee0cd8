import math

import torch

from tests.helpers import relative_error
from torchsar.tuning import paths


def test_the_rules_find_known_answers_for_each_item():
    weights, best = paths.falling(1, 1e-4, 3), torch.tensor([0.02, 3e-3])
    assert (
        relative_error(paths.best_predictor(lambda w: 1 + (math.log(w) - best.log()) ** 2, weights).weight, best) < 1e-4
    )
    assert relative_error(paths.discrepancy(lambda w: (w / best) ** 0.7, weights).weight, best) < 1e-4
