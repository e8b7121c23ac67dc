"""Files and names that users write: arrays, lens files, saved inputs and antennas' names."""

from pathlib import Path

import matplotlib
import mocks
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from casa_lensmodel import InputError, lensinvert, lensnoise, raytrace
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.command.main import main
from casa_lensmodel.products import noise_plot
from casa_lensmodel.tasks.framework.shell import read_inputs


def array_with(*endings):
    rows = [f"{k} 0 6.4e6 25 {ending}" for k, ending in enumerate(endings)]
    Path("a.cfg").write_text("\n".join(["# observatory=VLA", "# coordsys=XYZ", *rows]))
    return Array.read("a.cfg")


def test_sefds_in_any_form_of_number():
    array = array_with("A 3.5e2", "B +420.", "C .5 kJy", "D 20Jy # cooled")
    assert array.sefds.tolist() == [350, 420, 500, 20]
    assert array_with("N601 CM01", "N602 CM02").sefds is None
    assert Array.read("ALMA_SMALL").observatory == "ALMA"


@pytest.mark.parametrize("ending", ["B", "B 0", "B -4", "B nan", "B 3,5", "B n/a", "Mk II 300"])
def test_one_bad_sefd_is_named(ending):
    with pytest.raises(InputError, match="SEFD on line 4"):
        array_with("A 350", ending, "C 20")


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000,
        '{"thetaE": ' + "[" * 500 + "]" * 500 + "}",
        '{"thetaE": 1' + "0" * 400 + "}",
        '{"thetaE": 1' + "0" * 5000 + "}",
        '{"thetaE": "' + "1" * 100_000 + ' x"}',
        "/* " * 100_000,
        '"' + '\\"' * 100_000,
    ],
    ids=range(7),
)
def test_a_deep_or_huge_value_is_refused_briefly_wherever_it_is_read(text, capsys):
    Path("a.json").write_text(text)
    with pytest.raises(InputError, match=r"a\.json") as refusal:
        raytrace("a.json", 0, 0)
    assert len(str(refusal.value)) < 5000
    assert main(["lensinvert", "vis=a.ms", f"lens={text[:50_000]}"]) == 2
    Path("a.last").write_text(f"lens = [{text}, {{[]: 1}}]")
    with pytest.raises(InputError, match=r"a\.last"):
        read_inputs(Path("a.last"), ["lens"])


def test_a_dict_that_holds_itself_is_refused():
    lens = {"thetaE": 1}
    lens["galaxies"] = [lens]
    with pytest.raises(InputError, match="nested"):
        lensinvert("a.ms", "a", lens)


def test_names_stay_text_in_the_noise_figure(rapid, monkeypatch):
    names = ["$x_{$", "_hidden", r"$\alpha$", "50% & <b>"]
    with mocks.opened(rapid / "ANTENNA", write=True) as antennas:
        for row, name in enumerate(names):
            antennas.putcell("NAME", row, name)
    figures = []

    def keep(figure, task):
        figures.append(figure)
        FigureCanvasAgg(figure).draw()
        return b""

    monkeypatch.setattr(noise_plot, "signed_png", keep)
    with matplotlib.rc_context({"text.usetex": True}):
        lensnoise(rapid.rename("$a^{$.ms"), action="calculate")
    labels = figures[0].legends[0].get_texts()
    assert [label.get_text() for label in labels[:4]] == names
    assert not any(label.get_parse_math() or label.get_usetex() for label in labels)
