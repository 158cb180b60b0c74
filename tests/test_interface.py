"""The public interface is what interface.txt lists, and a release may only add to it.

After an addition, `python tests/test_interface.py` writes the list again.
"""

import argparse
import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import pytest
from support import market

import torchfsv as fsv
from torchfsv.cli._arguments import parser

HERE = Path(__file__).parent
LISTING = HERE / "interface.txt"
MODULES = ("", ".ops", ".plot", ".integrations.sklearn", ".integrations.skfolio")
# Users receive these and never build them, so their constructors are free to change.
RESULTS = (
    fsv.Backtest,
    fsv.Filtered,
    fsv.Forecast,
    fsv.MarginalLikelihood,
    fsv.Posterior,
    fsv.Simulation,
)
# Other libraries' hooks, which we fill in or they add.
HOOKS = ("extra_repr", "get_extra_state", "set_extra_state", "set_score_request")
HOOKS += ("set_fit_request", "set_partial_fit_request")


def ours(kind):
    return kind.__module__.partition(".")[0] == "torchfsv"


def signature(function):
    """Without annotations, whose text differs between versions of Python."""
    given = inspect.signature(function).parameters.values()
    return inspect.Signature([x.replace(annotation=x.empty) for x in given if x.name != "self"])


def members(kind):
    names = {x for base in filter(ours, kind.__mro__) for x in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {x.name for x in dataclasses.fields(kind)}
    return {x: getattr(kind, x, None) for x in sorted(names) if x[0] != "_" and x not in HOOKS}


def described(name, value):
    if not inspect.isclass(value):
        yield f"{name}{signature(value)}"
    elif issubclass(value, Exception):
        yield f"{name}: {', '.join(x.__name__ for x in value.__bases__)}"
    elif issubclass(value, tuple):
        yield f"{name}: a tuple of {', '.join(value._fields)}"
    else:
        yield f"{name}{'' if value in RESULTS else signature(value)}"
        for member, x in members(value).items():
            yield f"{name}.{member}{signature(x) if inspect.isroutine(x) else ''}"


def public():
    for module in (import_module(f"torchfsv{x}") for x in MODULES):
        for name in sorted(module.__all__):
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def options(command):
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for subcommand in action.choices.values():
                yield from options(subcommand)
            continue
        words = [command.prog, *(action.option_strings or [action.metavar])]
        words += ["{" + " ".join(action.choices) + "}"] if action.choices else []
        words += [f"nargs={action.nargs}"] if action.nargs is not None else []
        if action.default not in (None, argparse.SUPPRESS):
            words.append(f"default={action.default}")
        yield " ".join(words)


def labels():
    """The names inside results."""
    posterior = fsv.load(HERE / "posterior" / "format-2-mcmc.safetensors")
    returns = market(40).returns
    backtest = fsv.backtest(fsv.EWMA(), returns, 38, level=0.01, target_return=1, progress=False)
    for name, index in {
        "Posterior.summary": posterior.summary().reset_index().columns,
        "Posterior.log_scores": posterior.log_scores().columns,
        "Posterior.moments('comovement')": posterior.moments("comovement").mean.columns,
        "Backtest.scores": backtest.scores.columns,
        "Backtest.summary": backtest.summary().index,
        "Backtest.warnings": backtest.warnings.columns,
        "coverage_tests": fsv.coverage_tests([0, 1], 0.01).index,
    }.items():
        yield from (f"torchfsv.{name} has {label}" for label in index)


def attributes():
    """Those that only an instance has. A model's are also the names under which it is saved."""
    priors = fsv.Loadings(), fsv.FactorScales(), fsv.NormalGamma(), fsv.SpikeSlab()
    parts = *priors, fsv.AR(1), fsv.Constant()
    loss = fsv.CovarianceLoss(fsv.SV(), market(30).returns)
    for x in (fsv.SV(), fsv.FactorSV(1), fsv.PanicFSV(), *parts, fsv.Regression(), loss):
        names = sorted(set(dir(x)) - set(dir(type(x))) - {"training"})
        yield from (f"torchfsv.{type(x).__name__}.{name}" for name in names if name[0] != "_")


def listing():
    names = [line for name, value in public() for line in described(name, value)]
    return [*names, *attributes(), *labels(), *options(parser())]


def test_the_interface_is_the_listed_one():
    listed, found = LISTING.read_text().splitlines(), listing()
    assert [x for x in listed if x not in found] == [], "these are promised, and have changed"
    assert [x for x in found if x not in listed] == [], "these would be promised: list or hide them"


def test_every_public_name_is_documented():
    # A dataclass or a named tuple without a docstring is given its signature as one.
    bare = [name for name, x in public() if not x.__doc__ or x.__doc__.startswith(f"{x.__name__}(")]
    assert bare == []


def test_every_type_that_is_returned_can_be_imported():
    exported = [x for _, x in public()]
    methods = [x for kind in filter(inspect.isclass, exported) for x in members(kind).values()]
    returned = set()
    for function in filter(inspect.isroutine, exported + methods):
        annotation = inspect.signature(function).return_annotation
        returned |= {annotation, *getattr(annotation, "__args__", ())}
    kinds = {x for x in returned if inspect.isclass(x) and ours(x)}
    assert {fsv.Estimate, fsv.Moments, fsv.Posterior} <= kinds <= set(exported)


def test_the_public_packages_hold_nothing_but_their_exports():
    for package in (fsv.ops, fsv.plot):
        names = {name for name, x in vars(package).items() if not inspect.ismodule(x)}
        assert {name for name in names if name[0] != "_"} == set(package.__all__)


def test_calling_posterior_says_where_one_comes_from():
    with pytest.raises(TypeError, match="comes from fit, load"):
        fsv.Posterior(fsv.SV())


if __name__ == "__main__":
    LISTING.write_text("\n".join(listing()) + "\n")
