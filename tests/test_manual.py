"""The manual's code runs, its links lead somewhere, and its reference is that of the XML."""

import json
import math
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_reference_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]()
    assert (ROOT / "docs/reference.md").read_text() == made, "run docs/make_reference.py"


def test_links_lead_to_files_and_headings():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())
    ]
    assert len(links) > 30
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), (page, link)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], link


def run_blocks(python, page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    Path("tutorial.py").write_text("\n".join(blocks))
    done = python("tutorial.py")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "name", "radius", "made"),
    [
        ("alma", "galaxy", 1.1, "galaxy_source.pdf"),
        ("quad", "quad", 1.0, "quad_images.pdf"),
        pytest.param("vlbi", "jet", 0.4, "jet_left.residual", marks=pytest.mark.exhaustive),
    ],
)
def test_a_tutorial(python, page, name, radius, made):
    run_blocks(python, page)
    fit = json.loads(Path(f"{name}.lens.json").read_text())
    assert fit["converged"] and Path(made).exists()
    assert abs(fit["lens"]["thetaE"] - radius) < min(4 * fit["errors"]["thetaE"], 0.01 * radius)
    assert fit["source"]["model"] == "auto"
    assert len(fit["images"]) == (0 if page == "alma" else 4)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_tutorial_on_lines(python):
    run_blocks(python, "lines")
    fit = json.loads(Path("disc.lens.json").read_text())
    (disc,) = fit["source"]["components"]
    assert fit["converged"] and Path("rotation.pdf").exists()
    for key, truth in (("vmax", 280), ("dispersion", 40), ("inclination", 55)):
        assert abs(disc[key] - truth) < min(4 * disc["errors"][key], 0.1 * truth)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_tutorial_on_subhaloes(python):
    run_blocks(python, "substructure")
    for mode, reach in (("subhalo", 0.03), ("potential", 0.06)):
        best = json.loads(Path(f"arc.{mode}.json").read_text())["candidates"][0]
        assert best["significant"] and math.hypot(best["dra"] - 0.43, best["ddec"] - 0.1) < reach
