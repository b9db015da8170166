import g2opy
import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.edges import Edge, edge_errors
from semidense_slam.io.g2o import read_g2o, write_g2o


def test_g2o_itself_reads_the_file_and_finds_the_same_cost(tmp_path):
    rng = np.random.default_rng(0)
    poses, root = np.array([se3.exp(twist) for twist in rng.normal(size=(3, 6))]), rng.normal(size=(6, 6))
    motion = se3.between(poses[0], poses[2]) @ se3.exp(rng.normal(0, 0.1, 6))
    edges = [Edge(0, 2, motion, root @ root.T)]
    write_g2o(tmp_path / "graph.g2o", {0: poses[0], 2: poses[2]}, edges)
    optimizer = g2opy.SparseOptimizer()
    assert optimizer.load(str(tmp_path / "graph.g2o"))
    optimizer.initialize_optimization()
    optimizer.compute_active_errors()
    assert optimizer.chi2() == pytest.approx(6 * edge_errors(poses, edges)[0] ** 2, rel=0.01)
    vertices, (edge,) = read_g2o(tmp_path / "graph.g2o")
    np.testing.assert_allclose(vertices[2], poses[2], atol=1e-9)
    np.testing.assert_allclose(edge.information, edges[0].information, atol=1e-9)


@pytest.mark.parametrize("text", ["", "VERTEX_SE2 0 0 0 0\n", "EDGE_SE3:QUAT 0 1" + " 1" * 28])
def test_other_graphs_are_refused(tmp_path, text):
    (tmp_path / "other.g2o").write_text(text)
    with pytest.raises(SlamError, match=r"other\.g2o"):
        read_g2o(tmp_path / "other.g2o")
