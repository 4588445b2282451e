import runpy

import numpy as np
import pytest

import jumpset
from helpers import multibang_oracles as oracle
from helpers.running import ROOT
from jumpset import InputError, Network
from jumpset.control.values import allowed_values

NETWORK = """\
# Two towns send to one port
vertex,Århus,0,0
vertex,Bad Tölz,0,0.4
vertex,hub,0.3,0.2
vertex,port,1.5,0.2
edge,Århus,hub
edge,hub,Bad Tölz
edge,hub,port,1.25
edge,Århus,port
edge,port,Bad Tölz
route,Århus,port
route,Bad Tölz,port,2
"""


@pytest.fixture
def bloch():
    model = runpy.run_path(ROOT / "forms" / "bloch.py")["model"]
    return model(jumpset.Cells.grid(13, 3.0), [1.0, -2.5], [[1, 0, 0], [0, 0.6, 0.8]])


def test_bloch_takes_crank_nicolson_steps(bloch):
    pulse, total = np.random.default_rng(0).normal(size=(13, 2)), 0.0
    for offset, target in zip(bloch.offsets, bloch.targets, strict=True):
        spin = np.array([0.0, 0.0, 1.0])
        for first, second in pulse:
            half = 1.5 / 13 * np.cross(np.eye(3), 2.6751 * np.array([first, -second, offset])).T
            spin = np.linalg.solve(np.eye(3) - half, spin + half @ spin)
        total += 0.5 * np.sum((spin - target) ** 2)
    assert bloch.value(pulse) == pytest.approx(total, rel=1e-12)


def test_bloch_derivatives_match_differences(bloch):
    pulse, direction = np.random.default_rng(1).normal(size=(2, 13, 2))
    ahead, behind = pulse + 1e-5 * direction, pulse - 1e-5 * direction
    slope = (bloch.value(ahead) - bloch.value(behind)) / 2e-5
    assert np.vdot(bloch.gradient(pulse), direction) == pytest.approx(slope, abs=1e-8)
    change = (bloch.gradient(ahead) - bloch.gradient(behind)) / 2e-5
    assert bloch.hessian_action(pulse, direction) == pytest.approx(change, abs=1e-8)


@pytest.mark.parametrize(
    ("phases", "tracking", "penalty", "off_values"),
    [
        (3, [2.04597e-4, 1.76065e-4], 0.0290472, [376, 3]),
        (6, [1.92998e-4, 1.75089e-4], 0.0290210, [600, 15]),
    ],
)
def test_bloch_matches_the_authors_program(phases, tracking, penalty, off_values, tmp_path):
    settings = {"control.values.phases": phases, "method.gamma_min": 1e-5}
    summary = jumpset.run("bloch", settings, out=tmp_path if phases == 3 else None).summary
    levels = [summary["continuation"][k] for k in (13, 23)]
    assert [level["tracking"] for level in levels] == pytest.approx(tracking, rel=1e-5)
    assert [level["off_values"] for level in levels] == off_values
    assert summary["penalty"] == pytest.approx(penalty, rel=1e-5)
    assert phases != 3 or "Magnetization" in (tmp_path / "report.html").read_text()


def check_transport(settings, amounts, out):
    result = jumpset.run("transport", settings | {"control.values.amounts": amounts}, out=out)
    values = allowed_values({"name": "flows", "amounts": amounts})
    best, divergence, supply = oracle.transport_optimum(
        Network.read(out / "network.csv"), values, 1e-3
    )
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert np.abs(divergence @ result.control - supply).max() < 0.01
    assert result.summary["rounded_tracking"] == 0
    return result


def test_transport_equals_a_qp_solver_and_delivers(tmp_path):
    check_transport({"model.case": "c"}, [1, 1, 1], tmp_path)


def test_materials_on_a_users_network_share_the_long_edge(tmp_path):
    path = tmp_path / "mein Netz ä.csv"
    path.write_text(NETWORK.replace("port", "$po^_rt$<b>"), encoding="utf-16")
    result = check_transport({"model.network_file": str(path)}, [1, 2], tmp_path / "out")
    assert result.control.round().tolist() == [[1, 0], [0, -2], [1, 2], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NETWORK, r"has 2 routes.*amounts = \[1.0, 2.0\]"),
        (NETWORK + "vertex,island,3,3\nroute,hub,island", "No path leads from 'hub' to 'island'"),
    ],
)
def test_networks_that_do_not_fit_are_refused(text, message, tmp_path):
    (tmp_path / "net.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        jumpset.run("transport", {"model.network_file": str(tmp_path / "net.csv")})


def read(content, folder):
    (folder / "net.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return Network.read(folder / "net.csv")


@pytest.mark.parametrize(
    "content",
    [
        NETWORK,
        NETWORK.encode("utf-8-sig"),
        NETWORK.replace("\n", "\r\n").encode("utf-16"),
        NETWORK.replace(",", "\t"),
        NETWORK.replace(",", " , "),
        NETWORK.replace("\n", ",,\n,,,\n"),
        NETWORK.replace("\n", " # checked, twice\n"),
        "Edge list, 2nd draft\n\n,kind,from,to\n" + NETWORK.replace("\n", "\n,").split("\n", 1)[1],
        "sep=;\n" + NETWORK.replace(",", ";").replace(".", ","),
        NETWORK.replace(",", ";").replace(".", ",").replace("1,25", "1.250"),
        NETWORK.replace(",", "  ").replace("Bad Tölz", '"Bad Tölz"'),
        NETWORK.replace(",", " ", 6).replace(",", "\t").replace("Bad Tölz", '"Bad Tölz"'),
        "Edge list\n" + NETWORK.replace(",", "\t"),
        NETWORK.replace("edge,hub", "EDGE,Hub").replace("route,Å", "Route,A\u030a"),
    ],
)
def test_network_files_as_people_save_them(content, tmp_path):
    network = read(content, tmp_path)
    assert network.names == ["Århus", "Bad Tölz", "hub", "port"]
    assert network.points.tolist() == [[0, 0], [0, 0.4], [0.3, 0.2], [1.5, 0.2]]
    assert network.edges.tolist() == [[0, 2], [2, 1], [2, 3], [0, 3], [3, 1]]
    assert network.lengths[:3] == pytest.approx([0.13**0.5, 0.13**0.5, 1.25])
    assert (network.routes.tolist(), network.amounts.tolist()) == ([[0, 3], [1, 3]], [1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no vertex"),
        (NETWORK.encode("cp1252"), "Line 2 .* not UTF-8"),
        (NETWORK + "node,a,0,0", "Line 13 .* begins with 'node'"),
        ("egde,hub,port\n" + NETWORK, "Line 1 .* begins with 'egde'"),
        (NETWORK + "vertex,HUB,0,0", "'HUB' is listed twice"),
        (NETWORK + "vertex,a,0,0,1", "two coordinates"),
        (NETWORK + "vertex,a,0,nan", "y is 'nan'"),
        (NETWORK + "edge,hub,harbour", "no vertex 'harbour'"),
        (NETWORK + "edge,hub,hub", "two different"),
        (NETWORK + "edge,hub,port,-1", "length is -1"),
        (NETWORK + "edge,hub,port,#DIV/0!", "length is '#DIV/0!'"),
        (NETWORK + "edge,hub,port,1,5", "extra fields"),
        (NETWORK.replace(",", ";") + "edge;hub;port;1,250", "length is '1,250'"),
    ],
)
def test_faults_in_network_files_are_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(content, tmp_path)
