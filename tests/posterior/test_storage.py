import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions
import pytest
import safetensors.torch
import torch
from support import assert_usable, quick
from torch import distributions as d

import torchfsv as fsv
from torchfsv._utils._safetensors import checksum
from torchfsv.posterior import results_of


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.safetensors"


def reopened(posterior, path):
    posterior.save(path)
    return fsv.load(path)


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | changes
    tensors = safetensors.torch.load(path.read_bytes())
    metadata["sha256"] = checksum(metadata["header"], tensors)
    safetensors.torch.save_file(tensors, path, metadata)


def test_every_result_survives(posterior, path):
    loaded = reopened(posterior, path)
    torch.testing.assert_close(loaded.draws, posterior.draws, rtol=0, atol=0)
    for table in ("summary", "volatility", "covariance", "log_variance", "factors", "loadings"):
        assert getattr(loaded, table)().equals(getattr(posterior, table)())
    assert loaded.elbo_trace.equals(posterior.elbo_trace)
    assert (loaded.elbo, loaded.converged) == (posterior.elbo, True)
    assert loaded.forecast(2).value_at_risk() == posterior.forecast(2).value_at_risk()


OLD_PRIOR = pytest.mark.filterwarnings("ignore:.*earlier default prior:torchfsv.ForecastWarning")
# The stored examples end in early 2020, and these tests go on a year later.
A_YEAR_LATER = pytest.mark.filterwarnings("ignore:the new returns skip:torchfsv.DataWarning")


@A_YEAR_LATER
def test_a_fit_of_version_1_keeps_its_prior_and_says_how_to_leave_it(path):
    with pytest.warns(fsv.ForecastWarning, match="fit the returns again with a new model"):
        old = fsv.load(Path(__file__).with_name("format-1-vb.safetensors"))
    row = pd.DataFrame(0.5, pd.to_datetime(["2021-01-04"]), old.assets)
    for posterior in (old, reopened(old, path)):
        prior = posterior.model.loadings.prior
        assert (prior.df, prior.scale, prior.spread) == (None, 1, None)
        # The figures of the release that wrote the file. Training in float32 differs by machine.
        later = posterior.update(row, "vb")
        assert later.elbo == pytest.approx(-95.492, abs=0.01)
        assert later.forecast().covariance().iloc[2, 2] == pytest.approx(6.0851, rel=1e-3)


@pytest.mark.parametrize(("name", "variance"), [("vb", 0.92003848), ("mcmc", 1.00491363)])
@A_YEAR_LATER
def test_fits_of_format_version_2_open_and_go_on(name, variance):
    posterior = fsv.load(Path(__file__).with_name(f"format-2-{name}.safetensors"))
    assert posterior.forecast(2).covariance(2).iloc[2, 2] == pytest.approx(variance)
    prior = posterior.model.loadings.prior
    assert prior is None if name == "vb" else (prior.df, prior.scale, prior.spread) == (3, 0.5, 0.8)
    row = pd.DataFrame(0.5, pd.to_datetime(["2021-01-04"]), posterior.assets)
    assert_usable(posterior.update(row, "vb" if name == "vb" else "filter"))


@OLD_PRIOR
@A_YEAR_LATER
def test_a_file_of_format_version_1_opens():
    posterior = fsv.load(Path(__file__).with_name("format-1.safetensors"))
    assert repr(posterior) == "Posterior(FactorSV, 12 days, 3 assets, 1 factors)"
    assert posterior.model.idiosyncratic.phi.concentration1 == 10
    assert posterior.covariance("2020-01-03").loc["s0", "s1"] == pytest.approx(0.13780430)
    assert posterior.forecast(2).covariance(2).loc["s2", "s2"] == pytest.approx(3.84836873)
    row = pd.DataFrame(0.5, pd.to_datetime(["2021-01-04"]), posterior.assets)
    assert np.isfinite(posterior.update(row).log_scores()).all(axis=None)


@pytest.mark.parametrize("factors", [0, 2])
@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # one has no factor
def test_the_model_survives_and_fits_the_same(returns, path, factors):
    sv = fsv.SV(
        "t",
        mu=d.StudentT(4, torch.linspace(-1, 1, 6), 2),
        phi=d.Beta(9, 2),
        sigma2=pyro.distributions.InverseGamma(2.5, 0.1),
        nu=7.3,
    )
    mask = pd.DataFrame(np.eye(6, factors, dtype=bool), returns.columns[::-1])
    loadings = fsv.Loadings(d.Laplace(0, 1), mask)
    model = fsv.FactorSV(factors, fsv.SV(sigma=d.HalfCauchy(1)), sv, loadings, fsv.Constant(0.1))
    posterior = quick(model, returns)
    assert quick(reopened(posterior, path).model, returns).elbo == posterior.elbo


def test_a_prior_made_of_code_is_saved_by_name(returns, path):
    prior = d.TransformedDistribution(d.Normal(-2, 1), d.ExpTransform())
    posterior = quick(fsv.SV(sigma=prior), returns)
    with pytest.warns(fsv.FSVWarning, match="by name only"):
        loaded = reopened(posterior, path)
    assert reopened(loaded, path).forecast().covariance().equals(posterior.forecast().covariance())
    with pytest.raises(ValueError, match="TransformedDistribution was not saved"):
        quick(loaded.model, returns)


DAYS = pd.date_range("2020-03-27 16:00", periods=4, name="when")


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(3, 11, 2),
        pd.Index([3, 5, 8, 13]),
        pd.Index(["=1+1", "<b>€</b>", "007", 7]),
        DAYS.as_unit("s"),
        DAYS.tz_localize("Europe/Zurich"),
        DAYS.to_period("D"),
        pd.Index(DAYS.date),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["x", "y"]),
    ],
)
def test_labels_keep_their_type(returns, path, labels):
    table = pd.DataFrame(returns.to_numpy()[:4, :4], labels, labels)
    loaded = reopened(quick(fsv.SV(), table, steps=2), path)
    pd.testing.assert_index_equal(loaded.dates, labels, check_freq=False)
    pd.testing.assert_index_equal(loaded.covariance(labels[1]).index, labels, check_freq=False)
    assert len(loaded.summary().loc["phi"]) == 4


def test_labels_of_another_type_become_text_with_a_warning(returns, path):
    posterior = quick(fsv.SV(), returns.set_axis(pd.interval_range(0, 6), axis=1))
    with pytest.warns(fsv.FSVWarning, match="saved as text"):
        assert reopened(posterior, path).assets[0] == "(0, 1]"


def test_a_failed_save_leaves_the_old_file_and_nothing_else(posterior, path, monkeypatch):
    path.write_bytes(b"old")

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        posterior.save(path)
    assert [x.read_bytes() for x in path.parent.iterdir()] == [b"old"]


def test_saving_keeps_permissions_and_links(posterior, path):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    posterior.save(link)
    assert link.is_symlink()
    assert (path.stat().st_mode & 0o777, fsv.load(path).elbo) == (0o600, posterior.elbo)


def test_bad_paths_are_named(posterior, path):
    with pytest.raises(FileNotFoundError, match="no directory"):
        posterior.save(path / "deeper")
    with pytest.raises(IsADirectoryError):
        posterior.save(path.parent)
    with pytest.raises(FileNotFoundError, match=r"fit\.safetensors"):
        fsv.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-9]), "cut short"),
        (lambda p: p.write_bytes(b""), "cut short"),
        (lambda p: p.write_bytes(p.read_bytes()[:-8] + b"garbage!"), "checksum"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"s3", b"s9")), "checksum"),
        (lambda p: torch.save({"a": 1}, p), "not a saved fit"),
        (lambda p: safetensors.torch.save_file({"a": torch.ones(1)}, p), "not a fit saved by"),
        (lambda p: rewrite(p, format_version="99"), "version 99.*Upgrade"),
        (lambda p: rewrite(p, header="{}"), "not a valid fit"),
    ],
)
def test_a_damaged_or_foreign_file_is_an_error(posterior, path, damage, message):
    posterior.save(path)
    damage(path)
    with pytest.raises(fsv.FormatError, match=message):
        fsv.load(path)


@pytest.mark.parametrize(("library", "name"), [("os", "getcwd"), ("torch", "kl_divergence")])
def test_a_file_can_name_distributions_and_nothing_else(posterior, path, library, name):
    posterior.save(path)
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["header"])
    header["model"] = {"prior": name, "library": library, "arguments": {}}
    rewrite(path, header=json.dumps(header))
    with pytest.raises(fsv.FormatError, match="no distribution"):
        fsv.load(path)


@pytest.mark.parametrize(
    ("name", "variance", "score"),
    [
        ("vb", 9.84849761, -11.28477506),
        ("mcmc", 12.25973615, -9.69158925),
        ("panic", 5.29573787, -9.41693042),
    ],
)
@OLD_PRIOR
@A_YEAR_LATER
def test_updated_fits_of_format_version_1_open_and_go_on(name, variance, score):
    posterior = fsv.load(Path(__file__).with_name(f"format-1-{name}.safetensors"))
    assert posterior.forecast(2).covariance(2).iloc[2, 2] == pytest.approx(variance)
    assert posterior.log_scores()["log_score"].sum() == pytest.approx(score)
    row = pd.DataFrame(0.5, pd.to_datetime(["2021-01-04"]), posterior.assets)
    assert_usable(posterior.update(row, "vb" if name == "vb" else "filter"))


@pytest.mark.parametrize(
    ("example", "name"),
    [("vb", "sigma"), ("vb", "h_last"), ("mcmc", "factor_phi"), ("panic", "panic_h_last")],
)
@OLD_PRIOR
def test_a_file_without_draws_that_its_model_needs_is_an_error(path, example, name):
    fit = fsv.load(Path(__file__).with_name(f"format-1-{example}.safetensors"))
    solution = results_of(fit).solution
    draws = dict(solution.draws)
    del draws[name]
    fsv.Posterior(replace(solution, draws=draws)).save(path)
    with pytest.raises(fsv.FormatError, match=f"the draws lack {name},"):
        fsv.load(path)


def test_a_file_with_draws_of_too_few_processes_is_an_error(posterior, path):
    solution = results_of(posterior).solution
    draws = solution.draws | {"phi": solution.draws["phi"][..., 1:]}
    fsv.Posterior(replace(solution, draws=draws)).save(path)
    with pytest.raises(fsv.FormatError, match="the draws of phi do not match the model"):
        fsv.load(path)


def leaves_of(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node[:2]):
        yield node, key
        if isinstance(child, dict | list):
            yield from leaves_of(child)


@pytest.mark.parametrize("name", ["vb", "mcmc", "panic"])
@OLD_PRIOR
def test_a_fuzzed_file_opens_or_is_a_format_error(path, name):
    """Changed bytes must be noticed. A changed header with a new checksum may still be a fit."""
    whole, rng = (
        Path(__file__).with_name(f"format-1-{name}.safetensors").read_bytes(),
        np.random.default_rng(0),
    )
    path.write_bytes(whole)
    with safetensors.safe_open(path, "pt") as file:
        text, expected = file.metadata()["header"], fsv.load(path).volatility()
    for at in rng.integers(len(whole), size=60):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] * rng.integers(2))
        with pytest.raises(fsv.FormatError):
            fsv.load(path)
    junk = [
        None,
        -1,
        10**30,
        1.5,
        "eval",
        [],
        [[]],
        {},
        {"module": "Path"},
        {"range": [0, 10**15, 1]},
    ]
    for _ in range(150):
        header = json.loads(text)
        places = list(leaves_of(header))
        node, key = places[rng.integers(len(places))]
        node[key] = junk[rng.integers(len(junk))]
        path.write_bytes(whole)
        rewrite(path, header=json.dumps(header))
        with suppress(fsv.FormatError):
            np.testing.assert_array_equal(fsv.load(path).volatility(), expected)
