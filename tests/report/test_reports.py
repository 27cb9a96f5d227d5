import json
import os
import pty
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.models import budget, geometric7, portal_frame, rosenbrock
from tests.support import chain, printed

HOSTILE = "<script>alert(1)</script> $\\frac{ [bold]\x1b[2J"


def hostile_result():
    model = chain()
    model.name = HOSTILE
    model.bad = pyo.Constraint([HOSTILE], rule=lambda m, _: m.x[0] ** 2 <= -1)
    return decomp.solve(
        model, blocks={HOSTILE + "$": ["left"], "_R": ["right"]}, compare=True, tee=True
    )


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(capsys, tmp_path):
    result = hostile_result()
    terminal = capsys.readouterr().out + str(result.decomposition)
    assert ("\x1b" in terminal, "[bold]\\x1b[2J" in terminal) == (False, True)
    for page in (result.to_html(), result._repr_html_(), result.decomposition._repr_html_()):
        assert ("script" in Tags(page).tags, "<script>alert(1)</script>" in Tags(page).text) == (
            False,
            True,
        )
    labels = result.plot(tmp_path / "a.png").axes[2].get_yticklabels()
    assert labels[0].get_text().startswith("<script>")


def test_dollar_signs_are_not_mathematics(tmp_path):
    result = decomp.solve(chain(), blocks={"$\\nosuch$": ["left"], "b": ["right"]})
    for subject in (result, result.decomposition):
        subject.plot(tmp_path / "a.svg")
        assert "$\\nosuch$" in (tmp_path / "a.svg").read_text().replace("\\$", "$")


def test_report_leads_with_the_verdict():
    text = Tags(
        decomp.solve(geometric7.build(), compare=True).to_html().partition("<body>")[2]
    ).text
    headings = (
        "Converged",
        "Structure",
        "Convergence",
        "All-in-one comparison",
        "Worst constraints",
        "Timing",
    )
    assert [text.index(heading) for heading in headings] == sorted(
        text.index(heading) for heading in headings
    )


def fixed():
    model = chain()
    model.x.fix(1)
    return model


@pytest.mark.parametrize(
    "build", [budget.build, lambda: rosenbrock.build(5000), fixed, pyo.ConcreteModel]
)
def test_any_result_can_be_shown(build):
    result = decomp.solve(build())
    assert result.to_html().count("data:image/png") == 6
    assert result.decomposition.plot()._repr_png_().startswith(b"\x89PNG")


def test_json_keeps_every_field_of_version_1():
    def fields(value):
        if isinstance(value, list) and value:
            return fields(value[0])
        return (
            {(key, inner) for key in value for inner in ("", *fields(value[key]))}
            if isinstance(value, dict)
            else set()
        )

    stored = json.loads((Path(__file__).parents[1] / "stored" / "result-1.json").read_text())
    document = json.loads(
        decomp.solve(geometric7.build(), method="alc", compare=True, max_rounds=3).to_json()
    )
    assert fields(stored) <= fields(document)
    assert (document["format"], document["version"], document["status"]) == (
        "pyomo-decomp result",
        1,
        "round_limit",
    )


def test_json_is_strict_and_holds_the_values():
    model = chain()
    document = json.loads(decomp.solve(model).to_json())
    assert document["variables"] == {x.name: x.value for x in model.x.values()}
    failed = decomp.solve(geometric7.build(), method="alc", max_rounds=1)
    failed.history[0] = failed.history[0]._replace(primal_residual=float("nan"))
    assert (
        json.loads(failed.to_json(), parse_constant=pytest.fail)["history"][0]["primal_residual"]
        is None
    )


def test_methods_side_by_side(tmp_path):
    model = geometric7.build()
    before = printed(model)
    comparison = decomp.compare_methods(
        model, ["alc", "sdm", decomp.ALC.published(), decomp.ALC(w=2)]
    )
    assert (list(comparison.results), list(comparison.refusals)) == (
        ["alc", "alc (published)", "alc #4"],
        ["sdm"],
    )
    assert printed(model) == before
    assert (
        comparison.results["alc"].history[0].objective
        == decomp.solve(geometric7.build(), method="alc").history[0].objective
    )
    assert "all-in-one" in str(comparison)
    assert len(comparison.plot(tmp_path / "a.png").axes[0].lines) == 4


def test_progress_is_plain_in_a_pipe(capsys):
    result = decomp.solve(geometric7.build(), method="alc", tee=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:5] == ["round", "objective", "primal", "dual", "penalty"]
    assert [int(line.split()[0]) for line in lines[2 : 2 + result.rounds]] == list(
        range(1, result.rounds + 1)
    )


def test_progress_is_live_in_a_terminal():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "pyomo_decomp", "solve", geometric7.__file__]
    with subprocess.Popen(command, stdout=terminal, env={**os.environ, "TERM": "xterm"}):
        os.close(terminal)
        shown = b""
        while b"z[7]" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"\x1b[2K" in shown  # a line was erased, to be written again
    assert b"converged" in shown


BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


@pytest.mark.skipif(not BROWSER and "CI" not in os.environ, reason="needs Chromium on PATH")
def test_report_in_a_browser_needs_no_network_and_fits_a_phone(tmp_path):
    from playwright.sync_api import sync_playwright

    results = (
        decomp.solve(portal_frame.build(), blocks=portal_frame.blocks(), compare=True),
        decomp.solve(portal_frame.build(), max_rounds=1),
        hostile_result(),
    )
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=BROWSER) as browser,
    ):
        for result in results:
            result.to_html(tmp_path / "report.html")
            page, requests = (
                browser.new_page(viewport={"width": 375, "height": 700}, offline=True),
                [],
            )
            page.on("request", lambda request, seen=requests: seen.append(request.url))
            page.on("dialog", lambda _: pytest.fail("a script ran"))
            page.goto((tmp_path / "report.html").as_uri())
            assert [url for url in requests if not url.startswith("data:")] == [page.url]
            assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == 6
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            candidates = page.locator("h3:text('Candidates') + div")
            assert candidates.count() == bool(result.decomposition.candidates)
            assert candidates.evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")


def test_report_lists_values_with_the_shared_ones_first():
    page = decomp.solve(geometric7.build()).to_html().partition("<h2>Solution</h2>")[2]
    assert page.index("z[5]") < page.index("1.0745") < page.index("z[1]") < page.index("z[2]")


def test_report_says_which_solve_failed():
    result = decomp.solve(geometric7.build(), max_rounds=1, compare=True)
    assert "mismatch, as only all-in-one converged" in str(result)
    assert "Best point, which is not a solution" in result.to_html()
