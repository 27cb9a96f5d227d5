import networkx as nx
import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pyomo_decomp.structure.incidence import colouring


@given(seed=st.integers(0, 999), density=st.sampled_from([0.0, 0.05, 0.15, 0.4]))
def test_colours_are_those_of_networkx_in_the_order_of_the_rows(seed, density):
    touches = (np.random.default_rng(seed).random((20, 15)) < density) * 1.0
    meets = touches @ touches.T
    np.fill_diagonal(meets, 0)
    expected = nx.greedy_color(nx.from_numpy_array(meets), lambda graph, _: sorted(graph))
    assert colouring(sp.csr_array(touches)).tolist() == [expected[row] for row in range(20)]
