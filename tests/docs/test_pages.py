import inspect
import re
from dataclasses import fields

import pytest

import torchfclust as tfc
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
def test_the_scripts_that_it_names_exist(page):
    for name in re.findall(r"python (?:-m )?scripts[./](\w+)", page.read_text("utf-8")):
        assert (ROOT / "scripts" / f"{name}.py").exists() or (ROOT / "scripts" / name).is_dir()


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
