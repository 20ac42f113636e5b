"""The choice between the layouts of a metric."""

import numpy as np
from scipy import sparse

from pymc_lift.convex import total_variation
from pymc_lift.geometry.metric.precision import BANDED, DENSE, DIAGONAL
from pymc_lift.geometry.metric.sparsity import choose_structure
from pymc_lift.native.matrices import differences, identity


def test_layout_follows_the_structure():
    image = total_variation((64, 64)).terms(4096)[0].matrix
    design = np.random.default_rng(0).standard_normal((600, 150)) + 1.0
    assert choose_structure([10.0 * differences(2000), identity(2000)], 2000) == BANDED
    assert choose_structure([image, identity(4096)], 4096) == DIAGONAL
    assert choose_structure([design], 150) == DENSE


def test_a_small_precision_is_banded_only_if_it_is_a_trusted_and_accurate_chain():
    chain = [3.0 * differences(50), identity(50)]
    assert choose_structure(chain, 50, trusted=True) == BANDED
    assert choose_structure(chain, 50) == DENSE
    assert choose_structure([differences(50, 2), identity(50)], 50, trusted=True) == DENSE
    assert choose_structure([1e6 * differences(50), identity(50)], 50, trusted=True) == DENSE


def test_a_stiff_wide_band_is_not_taken_for_round():
    side = differences(70, 2)
    plate = [sparse.kron(side, np.eye(70), "csr"), sparse.kron(np.eye(70), side, "csr")]
    assert choose_structure([*(1e3 * part for part in plate), identity(4900)], 4900) == BANDED
