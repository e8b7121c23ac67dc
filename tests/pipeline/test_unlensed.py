"""Light that is not lensed."""

import mocks
import numpy as np
import pytest
from conftest import SOURCE_MODELS
from mocks import LENS, cells, codes

from casa_lensmodel import InputError, LensProblem, lensfit, lensinvert
from casa_lensmodel.api.sets import dataset_from_ms
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}


def with_points(path, points, fluxes):
    places, lensed = mocks.lensed_sky()
    return mocks.write_ms(path, (np.vstack([places, points]), np.r_[lensed, fluxes]))


def test_the_image_of_a_component_has_its_visibilities():
    grid = Grid((120, 110), 0.1, (60, 50), (0.3, 0.1), 0.2)
    uv = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * 0.3 / (0.1 * mocks.ARCSEC)
    for component in (
        UnlensedComponent(0.537, -0.261),
        UnlensedComponent(0.537, -0.261, 0.25, 0.4, 30),
    ):
        box, images = component.images(grid)
        points = grid.all_positions().reshape(*grid.shape, 2)[box].reshape(-1, 2)
        along = uv * mocks.ARCSEC @ [[0.5, 0.4 * 0.75**0.5], [0.75**0.5, -0.2]]
        envelope = np.exp(-((np.pi * component.fwhm * along) ** 2).sum(axis=1) / np.log(16))
        expected = envelope * mocks.fourier_sum(uv, component.place[None], np.ones(1))
        found = mocks.fourier_sum(uv, points, images[0].ravel())
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_neighbour_is_found_and_does_not_lead_the_fit_astray():
    vis = with_points("near.ms", [[-2.93, 2.51]], [0.012])
    fit = lensfit(vis=vis, imagename="fit", fixed=SHAPE, cell=0.14, sourcemodel="mesh")
    (found,) = fit["unlensed"]
    assert fit["converged"] and codes(fit) == ["unlensed_found"]
    for key, truth in (("flux", 0.012), ("dra", -2.93), ("ddec", 2.51)):
        assert abs(found[key] - truth) < min(4 * found["errors"][key], 0.05 * abs(truth))
        # The mask covers the neighbour, so the lensed source can trade flux with it.
        assert 4 * found["errors"][key] < (0.15 if key == "flux" else 0.05) * abs(truth)
    for key in ("thetaE", "dra", "ddec"):
        assert abs(fit["lens"][key] - LENS[key]) < 3.5 * fit["errors"][key]
    assert fit["lensed_flux"] == pytest.approx(mocks.lensed_sky()[1].sum(), rel=0.04)
    assert np.std(cells(vis, "RESIDUAL_DATA")) < np.std(cells(vis, "DATA"))
    assert "Light that is not lensed" in open("fit.html").read()  # noqa: SIM115

    usual = {"vis": vis, "mask": "fit.mask", "report": False, "savemodel": "none"}
    usual["sourcemodel"] = "mesh"
    again = lensinvert(imagename="again", lens=fit, **usual)
    assert again["logevidence"] == pytest.approx(fit["logevidence"], abs=0.1)
    alone = lensinvert(imagename="alone", lens=fit["lens"], **usual)
    assert alone["unlensed"][0]["flux"] == pytest.approx(found["flux"], rel=1e-3)
    assert not lensinvert(imagename="none", lens=fit, unlensed="none", **usual)["unlensed"]


@pytest.mark.parametrize("sourcemodel", SOURCE_MODELS)
def test_a_core_inside_the_mask_and_a_gaussian_off_the_grid(invert, sourcemodel):
    offsets = np.mgrid[-0.8:0.81:0.05, -0.8:0.81:0.05].reshape(2, -1).T
    shape = np.exp(-np.log(16) * ((offsets / [0.6, 0.3]) ** 2).sum(axis=1))
    points = np.vstack([[0.3, -0.2], offsets + np.array([6.0, 1.0])])
    vis = with_points("two.ms", points, np.r_[0.004, 0.02 * shape / shape.sum()])
    given = [{"dra": 0.3, "ddec": -0.2, "fixed": True}, {"dra": 5.9, "ddec": 1.1, "fwhm": "400mas"}]
    result = invert(vis, unlensed=given, strength="auto", sourcemodel=sourcemodel)
    core, blob = result["unlensed"]
    assert result["source"]["model"] == sourcemodel and not codes(result)
    assert abs(core["flux"] - 0.004) < 3.5 * core["errors"]["flux"] < 0.004
    assert [blob[key] for key in ("flux", "fwhm", "q", "pa")] == pytest.approx(
        [0.02, 0.6, 0.5, 90], rel=0.1
    )
    for unlensed, message in (([{"dra": 1}], "'ddec' of unlensed"), ("yes", "give 'auto'")):
        with pytest.raises(InputError, match=message):
            invert(vis, unlensed=unlensed)
    with pytest.raises(InputError, match="not on the grid"):
        invert(vis, unlensed=given, imsize=64)


def test_the_solve_is_that_of_one_dense_system(vis, originals):
    """With the component's flux as one more unknown."""
    point = {"dra": 0.35, "ddec": -0.1, "fixed": True}
    plain, both = (
        dataset_from_ms(vis, originals / "lens.mask", unlensed=each, imsize=100).inverter
        for each in ([], [point])
    )
    inverter, light = plain, both.light
    joint = LensProblem(both).invert(LENS, 40)
    alone = inverter.solve(joint.system.plane, 40)
    data, system = inverter.data, alone.system
    box, (patch,) = light.components[0].images(data.grid)
    (image := np.zeros(data.grid.shape))[box] = patch
    seen = mocks.convolved(data.beam, image)
    cross, width = data.grid.cell_arcsec**2 * seen[inverter.mask], light._terms.widths[0]
    root = np.tril(system.dense_factor)
    matrix = np.block([[root @ root.T, cross[:, None]], [cross, np.vdot(image, seen) + width**-2]])
    rhs = np.r_[system.rhs, np.vdot(image, data.dirty) + light.components[0].flux / width**2]
    found = np.linalg.solve(matrix, rhs)
    np.testing.assert_allclose(joint.brightness, found[:-1], atol=1e-6 * found.max())
    gain = rhs @ found - system.rhs @ alone.brightness - (light.components[0].flux / width) ** 2
    gain -= np.linalg.slogdet(matrix)[1] - system.exact_logdet + 2 * np.log(width)
    assert joint.logevidence - alone.logevidence == pytest.approx(gain / 2, abs=0.01)
