"""The code behind a script is what it imports, and nothing that only people read."""

import pytest

from marco_paper.recipes import _imports

PACKAGE = {
    "__init__.py": "from shop.till import add\nfrom shop.sign import paint\n__all__ = ['add']",
    "till.py": "from . import rates\ndef add():\n    from .back import office\n    import scipy",
    "rates.py": "import tqdm",
    "back/office.py": "",
    "sign.py": "import matplotlib",
    "lazy.py": "import importlib\nimportlib.import_module('shop.' + 'sign')",
}
TILL = {"shop", "shop.till", "shop.rates", "shop.back", "shop.back.office"}


def behind(folder, source):
    for name, text in PACKAGE.items():
        (folder / "shop" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "shop" / name).write_text(text)
    (folder / "script.py").write_text(source)
    return _imports.behind(folder / "script.py")


@pytest.mark.parametrize(
    ("source", "modules"),
    [
        ("import shop\nshop.add()", TILL),
        ("import shop as s\ns.add()", TILL),
        ("from shop import add", TILL),
        ("import shop.till\nshop.till.add()", TILL),
        ("import shop.rates\nshop.add()", TILL),
        ("from shop.sign import paint", {"shop", "shop.sign"}),
        ("import shop\ngetattr(shop, 'add')", TILL | {"shop.sign"}),
        ("from shop import *", TILL | {"shop.sign", "shop.lazy"}),
        ("import_module('shop.sign')", {"shop", "shop.sign"}),
        ("import_module(f'shop.back.{name}')", {"shop", "shop.back", "shop.back.office"}),
        ("import shop.lazy", TILL | {"shop.sign", "shop.lazy"}),
    ],
)
def test_imports_are_followed_however_they_are_spelt(tmp_path, source, modules):
    assert behind(tmp_path, source).modules.keys() == modules | {"script.py"}


def test_only_numerical_packages_count(tmp_path):
    source = "import yaml, jax, skimage.data, not_installed\nfrom shop import add"
    assert behind(tmp_path, source).packages.keys() == {"jax", "jaxlib", "scikit-image", "scipy"}


@pytest.mark.parametrize(
    ("source", "same"),
    [
        ('"""Words."""\n\n\ndef f(x):  # why\n    """More."""\n    return (x\n + "a")\r\n', True),
        ("def f(x):\n    return x + 'b'", False),
        ("def f(x):\n    return x +", False),
    ],
)
def test_a_digest_follows_the_code_alone(tmp_path, source, same):
    (tmp_path / "old.py").write_text("def f(x):\n    return x + 'a'")
    (tmp_path / "new.py").write_text(source)
    assert (_imports.digest(tmp_path / "old.py") == _imports.digest(tmp_path / "new.py")) == same
