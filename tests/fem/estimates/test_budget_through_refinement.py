import numpy as np
from ufl import dot, dx, grad

import jumpset


def test_two_materials_fill_their_budgets_on_refined_cells(tmp_path):
    def conduction(mesh):
        return jumpset.Stationary(
            mesh,
            residual=lambda y, w, v: ((1 + w[0] + 4 * w[1]) * dot(grad(y), grad(v)) - v) * dx,
            objective=lambda y, w: y * dx,
            dirichlet={"left": 0.0, "bottom": 0.0},
        )

    most = np.array([0.3, 0.2])
    control = {"values": [[0, 0], [1, 0], [0, 1]], "tv_weight": 1e-4, "max_mean": most.tolist()}
    adapt = {"strategy": "dwr", "max_levels": 2}
    result = jumpset.solve(
        conduction, jumpset.make_mesh(cells=6), control=control, adapt=adapt, out=tmp_path
    )
    assert result.volumes.max() > 1.5 * result.volumes.min()
    room = most - result.volumes @ result.control
    assert ((room >= -1e-12) & (room < result.volumes.max())).all()
    assert "Control, component" not in (tmp_path / "report.html").read_text()
