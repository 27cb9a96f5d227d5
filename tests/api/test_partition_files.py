import codecs
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.api import partition_file
from pyomo_decomp.models import budget, control, estimation, geometric7, portal_frame, tridia
from tests.read.features import FEATURES
from tests.structure.flowsheets import flowsheet
from tests.support import chain, names


def summary(plan):
    blocks = [(b.name, names(b.variables), names(b.constraints)) for b in plan.blocks]
    return blocks, names(plan.shared_variables), names(plan.coupling_constraints)


MODELS = {
    **{
        module.__name__: module.build
        for module in (budget, control, estimation, portal_frame, tridia)
    },
    **{
        name: FEATURES[name]
        for name in (
            "awkward_indices",
            "references",
            "nested_and_deactivated_blocks",
            "constant_constraint",
        )
    },
    "flowsheet": flowsheet,
    "planted": lambda: planted.build(1)[0],
}


@pytest.mark.parametrize("count", [None, 3])
@pytest.mark.parametrize("name", MODELS)
def test_reads_back_the_same(tmp_path, name, count):
    plan = decomp.decompose(MODELS[name](), blocks=count)
    plan.save(tmp_path / "p.toml")
    assert summary(decomp.decompose(MODELS[name](), blocks=tmp_path / "p.toml")) == summary(plan)
    assert summary(decomp.decompose(MODELS[name](), blocks=plan)) == summary(plan)


def test_wildcards_keep_it_short(tmp_path):
    decomp.decompose(estimation.build(10)).save(tmp_path / "p.toml")
    text = (tmp_path / "p.toml").read_text()
    assert '"euler[7,*,*]"' in text
    assert len(text) < 1000


def test_version_1_file_opens():
    plan = decomp.decompose(
        geometric7.build(), blocks=Path(__file__).parents[1] / "stored" / "partition-1.toml"
    )
    assert [(b.name, names(b.constraints)) for b in plan.blocks] == [
        ("block 1", ["g1", "h1"]),
        ("block 2", ["g2", "h2"]),
    ]


def cities(first, second):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([first, second], [1, 2], initialize=0)
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    text = f'version = 1\n[blocks]\n"{first}" = ["x[{first},*]"]\n'
    text += f'other = ["x[{second},1]", "x[{second},2]"]\n'
    return m, text


SAVED_AS = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "western": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "spaces": lambda text: (
        text.replace('["', ' [ " ').replace(",*]", ", * ] ").replace("\n", " \t\n  ").encode()
    ),
    "non-breaking": lambda text: text.replace(" = ", "\u00a0=\u00a0").encode(),
    "quoted version": lambda text: text.replace("version = 1", 'version = "1"').encode(),
    "decimal version": lambda text: text.replace("version = 1", "version = 1.0").encode(),
    "split accents": lambda text: text.replace("ü", "u\u0308").encode(),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_as_people_save_it(tmp_path, how):
    model, text = cities("Zürich", "Genève")
    (tmp_path / "p.toml").write_bytes(SAVED_AS[how](text))
    block = decomp.decompose(model, blocks=tmp_path / "p.toml").blocks[0]
    assert (block.name, names(block.variables)) == ("Zürich", ["x[Zürich,1]", "x[Zürich,2]"])


@pytest.mark.parametrize(
    ("city", "page"), [("Łódź", "cp1250"), ("Москва", "cp1251"), ("東京", "cp932")]
)
def test_the_models_names_settle_the_code_page(tmp_path, city, page):
    model, text = cities(city, "b")
    (tmp_path / "p.toml").write_bytes(text.encode(page))
    assert decomp.decompose(model, blocks=tmp_path / "p.toml").blocks[0].name == city


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('[blocks]\n"Москва" = ["left"]'.encode("cp1251"), "line 2.*ambiguous"),
        (b'[blocks]\na = ["left"]\na = ["right"]\n', "not valid TOML.*line 3"),
        ("[blocks]\na = [“left”]".encode(), "straight quotes"),
        (b'version = 2\n[blocks]\na = ["left"]', "version 2"),
        (b'version = "2"\n[blocks]\na = ["left"]', "version '2'"),
        (b'version = true\n[blocks]\na = ["left"]', "version True"),
        (b'[block]\na = ["left"]', "Did you mean 'blocks'"),
        (b"[blocks]\na = [1]", "quoted names"),
        ('[blocks]\n"Süd" = ["left"]\n#'.encode() + b"\xe9", "line 3.*ambiguous"),
        (b"", r"no \[blocks\]"),
        (b"[blocks]\na = " + b"[" * 10**6, "deeper than"),
        (b"a" + b".a" * 10**5 + b" = 1", "deeper than"),
    ],
    ids=range(12),
)
def test_unusable_file(tmp_path, content, expected):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(decomp.ModelError, match=expected):
        decomp.decompose(chain(), blocks=tmp_path / "p.toml")


def test_a_comment_may_be_in_any_code_page(tmp_path):
    (tmp_path / "p.toml").write_bytes('# 東京、\n[blocks]\na = ["left"]\n'.encode("cp932"))
    assert decomp.decompose(chain(), blocks=tmp_path / "p.toml").blocks[0].name == "a"


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(decomp.ModelError, match="Cannot open"):
        decomp.decompose(chain(), blocks=tmp_path / "p.toml")
    with (tmp_path / "p.toml").open("wb") as file:
        file.truncate(partition_file.MAX_BYTES + 1)
    with pytest.raises(decomp.ModelError, match="larger than 64 MiB"):
        decomp.decompose(chain(), blocks=tmp_path / "p.toml")
