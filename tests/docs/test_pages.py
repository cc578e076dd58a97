import inspect
import re
import shlex
from dataclasses import fields

import pytest

import torchfclust as tfc
from scripts.benchmark import command as benchmark
from scripts.benchmark.names import ON_REQUEST
from scripts.studies import command as studies
from tests.support.pages import PAGES, ROOT
from torchfclust.api.builtin import MODELS
from torchfclust.models.mixture.model import MixtureModel

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@each_page
def test_the_scripts_and_tests_that_it_names_exist(page):
    text = page.read_text("utf-8")
    for path in re.findall(r"\b(?:scripts|tests)/[\w/-]*(?:\.\w+)?", text):
        assert (ROOT / path).exists()
    for module in re.findall(r"python\s+-m\s+(scripts[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert (path / "__main__.py").exists() or path.with_suffix(".py").exists()


@each_page
@pytest.mark.parametrize("command", [benchmark, studies], ids=["benchmark", "studies"])
def test_the_names_and_flags_that_it_gives_to_a_script_exist(page, command):
    parser = command.make_parser()
    for words in re.findall(rf"`{parser.prog}\s([^`]*)`", page.read_text("utf-8")):
        if "NAME" not in words and "--help" not in words:
            parser.parse_args(shlex.split(words))


def test_the_manual_gives_the_command_of_every_benchmark_and_study():
    manual = " ".join(" ".join(page.read_text("utf-8").split()) for page in PAGES)
    grouped = {name for members in studies.GROUPS.values() for name in members}
    named = re.findall(r"scripts\.studies ([\w-]+)", manual)
    assert {*studies.STUDIES, *studies.GROUPS} - grouped <= set(named)
    assert ON_REQUEST.keys() <= set(re.findall(r"scripts\.benchmark --only ([\w-]+)", manual))


def arguments_of(name):
    """Of all the public functions, classes and methods that have this name."""
    owners = [tfc, *filter(inspect.isclass, (getattr(tfc, each) for each in tfc.__all__))]
    found = filter(callable, (getattr(owner, name, None) for owner in owners))
    return [inspect.signature(each).parameters for each in found]


@each_page
def test_the_calls_in_its_text_name_real_arguments(page):
    for name, given in re.findall(r"`[\w.]*?(\w+)\(([^`()]*)\)`", page.read_text("utf-8")):
        keywords, known = set(re.findall(r"(\w+)=", given)), arguments_of(name)
        assert not known or any(keywords <= each.keys() for each in known), f"{name}({given})"


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_has_a_page_with_every_setting_and_is_among_the_choices(model):
    texts = {page.name: page.read_text("utf-8") for page in PAGES}
    [name] = [name for name, text in texts.items() if text.startswith(f"# {model.__name__}\n")]
    assert f"[{model.__name__}]({name})" in texts["choosing.md"]
    text = texts[name] + texts["partition-priors.md"] * issubclass(model, MixtureModel)
    assert not [field.name for field in fields(model) if f"`{field.name}" not in text]
