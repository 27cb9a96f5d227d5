import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.methods.catalogue import METHODS
from pyomo_decomp.models import dixon, geometric7, geometric14, shankar1, tridia
from tests.support import COORDINATING, python, values

CASES = [
    *((method, geometric14.build, None) for method in (*COORDINATING, "auto", "exterior-penalty")),
    (decomp.DualADMM.published(beta=0.8), geometric14.build, None),
    (decomp.ALC(form="distributed", inner="inmom"), geometric14.build, None),
    ("csso", shankar1.build, shankar1.blocks()),
    ("sdm-direct", dixon.build, None),
]


@pytest.mark.parametrize(("method", "build", "blocks"), CASES)
def test_resumes_to_the_same_answer(tmp_path, method, build, blocks):
    options = {"method": method, "blocks": blocks}
    expected = decomp.solve(build(), **options)
    assert (
        decomp.solve(build(), **options, checkpoint=tmp_path / "c", max_rounds=6).status
        == "round_limit"
    )
    for first_new_round in ([7], []):
        seen = []
        result = decomp.solve(build(), **options, checkpoint=tmp_path / "c", callback=seen.append)
        assert [line.round for line in seen[:1]] == first_new_round
        assert (result.status, result.objective) == (
            expected.status,
            pytest.approx(expected.objective, abs=1e-10),
        )
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


KILLED = """
import os, signal, sys
import pyomo_decomp as decomp
from pyomo_decomp.models import geometric14

def die(line):
    if line.round == 6:
        os.kill(os.getpid(), signal.SIGKILL)

decomp.solve(geometric14.build(), method="sdmp", checkpoint=sys.argv[1], callback=die)
"""


def test_resumes_after_a_kill(tmp_path):
    assert python("-c", KILLED, tmp_path / "c").returncode == -signal.SIGKILL
    model, expected, seen = geometric14.build(), geometric14.build(), []
    assert decomp.solve(
        model, method="sdmp", checkpoint=tmp_path / "c", callback=seen.append
    ).converged
    decomp.solve(expected, method="sdmp")
    assert 1 < seen[0].round <= 7
    assert values(model) == values(expected)


def other_bounds():
    model = geometric7.build()
    model.z[1].setub(50)
    return model


@pytest.mark.parametrize(
    ("build", "options", "part"),
    [
        (geometric14.build, {}, "model"),
        (other_bounds, {}, "model"),
        (geometric7.build, {"blocks": 3}, "partition"),
        (geometric7.build, {"method": "alc"}, "method"),
    ],
)
def test_checkpoint_of_another_solve_is_refused_and_kept(tmp_path, build, options, part):
    decomp.solve(geometric7.build(), checkpoint=tmp_path / "c", max_rounds=2)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(decomp.ModelError, match=f"another {part}"):
        decomp.solve(build(), checkpoint=tmp_path / "c", **options)
    assert (tmp_path / "c").read_bytes() == before


DAMAGE = {
    "cut short": lambda data: data[: len(data) // 2],
    "empty": lambda data: b"",
    "text": lambda data: b"my notes",
    "one bit": lambda data: (
        data[: (at := data.index(b"\x00\x00\xf0\x3f"))] + b"\x01" + data[at + 1 :]
    ),
}


@pytest.mark.parametrize("how", DAMAGE)
def test_damaged_checkpoint_is_refused_and_kept(tmp_path, how):
    decomp.solve(geometric7.build(), checkpoint=tmp_path / "c", max_rounds=2)
    damaged = DAMAGE[how]((tmp_path / "c").read_bytes())
    (tmp_path / "c").write_bytes(damaged)
    with pytest.raises(decomp.ModelError, match="damaged"):
        decomp.solve(geometric7.build(), checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == damaged


def test_pickles_and_later_versions_are_refused(tmp_path):
    for content, expected in (
        ({"version": 1, "x": np.array([print])}, "damaged"),
        ({"version": 3}, "version 3"),
    ):
        np.savez(tmp_path / "c.npz", format="pyomo-decomp checkpoint", **content)
        with pytest.raises(decomp.ModelError, match=expected):
            decomp.solve(geometric7.build(), checkpoint=tmp_path / "c.npz")


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    decomp.solve(geometric7.build(), checkpoint=tmp_path / "c", max_rounds=2)
    before = (tmp_path / "c").read_bytes()

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", disk_full)
    assert decomp.solve(geometric7.build(), checkpoint=tmp_path / "c").converged
    assert (tmp_path / "c").read_bytes() == before


GEOMETRIC = geometric7.build, None, 3, geometric7.OPTIMUM
SHANKAR = shankar1.build, shankar1.blocks(), 1, shankar1.OPTIMA[0.5]
TRIDIA = lambda: tridia.build(20), 4, 3, 0.0
# The model, its blocks, the rounds that the stored file holds, and the optimum.
STORED = {
    **dict.fromkeys((*COORDINATING, "auto", "multiplier", "exterior-penalty"), GEOMETRIC),
    **dict.fromkeys(("csso", "sequential", "interior-penalty"), SHANKAR),
    **dict.fromkeys(("sdm", "sdm-direct", "sdm-hybrid"), TRIDIA),
}


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_version_1_checkpoint_resumes(tmp_path, method):
    build, blocks, rounds, optimum = STORED[method]
    shutil.copy(Path(__file__).parents[1] / "stored" / f"checkpoint-1-{method}.npz", tmp_path / "c")
    seen = []
    result = decomp.solve(
        build(), method=method, blocks=blocks, checkpoint=tmp_path / "c", callback=seen.append
    )
    assert seen[0].round == rounds + 1
    if method == "sequential":  # It has no way to trade between blocks, and stops where it is.
        assert result.status == "stalled"
    else:
        assert result.objective == pytest.approx(optimum, abs=1e-5)
