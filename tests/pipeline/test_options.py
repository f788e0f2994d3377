"""The public signatures, the docstring, the flags and the recipe all agree with the declared options."""

import inspect
import json
import re
from unittest.mock import Mock

import numpy as np
import pytest

import napari_blinddeconv as bd
from napari_blinddeconv.api import deconvolution
from napari_blinddeconv.cli.arguments import flag_of, parser, solver_options
from napari_blinddeconv.pipeline.option_kinds import Choice, Custom, Method, Number, PerAxis, PerChannel
from napari_blinddeconv.pipeline.options import DEFAULTS, OPTIONS
from napari_blinddeconv.tiling.axes import Layout

NOT_OPTIONS = {"image", "psf", "exclude", "region", "variance", "positions", "progress"}
TAKEN = {
    "deconvolve": list(OPTIONS),
    "estimate_psf": [name for name, option in OPTIONS.items() if option.in_estimate],
}


def from_flags(*flags, saved=None):
    return solver_options(parser().parse_args(["in.tif", *flags]), saved or {})


@pytest.mark.parametrize("function", TAKEN)
def test_a_signature_has_the_declared_names_and_defaults(function):
    parameters = inspect.signature(getattr(bd, function)).parameters
    defaults = {name: each.default for name, each in parameters.items() if name not in NOT_OPTIONS}
    assert defaults == {name: DEFAULTS[name] for name in TAKEN[function]}


@pytest.mark.parametrize("function", TAKEN)
def test_every_argument_is_passed_on(function, monkeypatch):
    job = Mock()
    monkeypatch.setattr(deconvolution, "Job", job)
    given = {name: object() for name in TAKEN[function]}
    getattr(bd, function)("image", exclude="exclude", region="region", **given)
    (arguments,) = job.call_args.args
    assert (arguments.image, arguments.exclude, arguments.region) == ("image", "exclude", "region")
    assert arguments.options == given


def test_the_docstring_says_what_is_declared():
    unwrapped = re.sub(r"\n {8}", " ", inspect.getdoc(bd.deconvolve))
    entries = dict(re.findall(r"^ {4}([a-z_]+): (.*)", unwrapped, re.MULTILINE))
    assert list(entries) == list(inspect.signature(bd.deconvolve).parameters)
    assert {name: entries[name] for name in OPTIONS} == {name: option.doc for name, option in OPTIONS.items()}


def test_a_recipe_holds_every_option():
    recipe = deconvolution.job_for(np.ones((9, 9))).unsolved_recipe()
    assert list(json.loads(json.dumps(recipe))["options"]) == list(OPTIONS)


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_refuses_nonsense_by_its_name(name):
    with pytest.raises(bd.InputError, match=name):
        bd.plan(np.ones((9, 9)), **{name: "nonsense"})


@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_has_a_flag_that_is_passed_on(name):
    match OPTIONS[name].kind:
        case Custom() if name == "optics":
            text, expected = "na=1.4", {"na": 1.4}
        case Custom():
            text, expected = "text", "text"
        case Choice(words=words):
            text, expected = words[-1] or "none", words[-1]
        case Number():
            text, expected = "2.5", 2.5
        case PerAxis() | PerChannel():
            text, expected = "3,5", [3, 5]
        case Method(table=table):
            text = list(table)[-1]
            expected = {"name": text}
    assert from_flags(flag_of(name), text) == from_flags() | {name: expected}


def test_flags_that_are_not_given_leave_a_recipe_alone():
    saved = {name: {"name": "saved"} for name in OPTIONS}
    assert from_flags(saved=saved) == saved


def test_a_new_declaration_gets_a_flag_and_a_check(new_options, capsys):
    assert "--new-switch {auto,none}" in parser().format_help()
    assert from_flags("--new-switch", "none", "--new-level", "2") == from_flags() | {"new_switch": None, "new_level": 2}
    assert from_flags("--new-level", "auto")["new_level"] == "auto"
    with pytest.raises(SystemExit):
        from_flags("--new-level", "none")
    assert "expected a number or auto, not 'none'" in capsys.readouterr().err

    layout = Layout("YX", (9, 9))
    assert OPTIONS["new_switch"].check("new_switch", None, layout) is None
    for value in (None, 0, True, np.nan, np.ones(2)):
        with pytest.raises(bd.InputError, match="new_level must be above 0"):
            OPTIONS["new_level"].check("new_level", value, layout)
