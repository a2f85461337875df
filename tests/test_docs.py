"""The manual is true of the code: its examples, their output, and its list of messages.

`make manual` checks the links.
"""

import re

import arviz
import numpy as np
import pytest
from PIL import Image
from support.messages import GAP, messages

import marco
from docs._examples import PAGES, ROOT, examples, figure_files, is_current, run

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.(\d+))?")
REFRESH = "Run `python docs/_examples.py PAGE`, and read the page's conclusions again."
# Sentences that are no message: a cure or a reason that one quotes, and what is only printed.
PARTS = [
    "restore a blurred image, with error bars", "The chains move every site",
    "The likelihood is not of a kind", "(Sizes of the latent variables", "Name fewer sites",
    "Marginalise fewer variables, or derive", "Add the new rows to the data",
    "Pass `x_like` as arrays", "`init` must return floats", "Give the one plane",
    "Pass one plane, or --planes", "If an innovation of a long", "A solver such as `odeint`",
    "A freely fitted Gaussian", "The residuals' spectrum", "The blur has a hard outline",
    "The fitted Gaussian is a thin streak", "The blur and the error bars may be wrong",
]  # fmt: skip


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def says_the_same(shown, found):
    """The same words, and numbers within Monte Carlo error: other machines make other draws."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", found).split():
        return False
    for one, other in zip(NUMBER.finditer(shown), NUMBER.finditer(found), strict=True):
        old, new = (float(number[0].replace(",", "")) for number in (one, other))
        # An effective sample size is the noisiest figure, and the only one in the thousands.
        share, last_digit = 0.5 if old > 1000 else 0.15, 10.0 ** -len(one[1] or "")
        if abs(new - old) > share * abs(old) + 2 * last_digit:
            return False
    return True


def looks_the_same(shown, found):
    small = [np.asarray(one.convert("RGB").resize((40, 20)), float) for one in (shown, found)]
    return np.abs(small[0] - small[1]).mean() < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else pytest.mark.whole)
        for page in filter(examples, PAGES)
    ],
    ids=name_of,
)
def test_the_examples_give_what_the_page_shows(page):
    outputs = run(page)
    if not arviz.__version__.startswith("0."):
        pytest.skip("They ran, but the pages show the tables and plots of ArviZ 0 and its Bambi.")
    for example, (printed, figures) in zip(examples(page), outputs, strict=True):
        assert says_the_same(example["printed"] or "", printed), f"{printed}\n{REFRESH}"
        for file, figure in zip(figure_files(page, example), figures, strict=True):
            with Image.open(file) as shown:
                assert looks_the_same(shown, figure), f"{file.name} has changed. {REFRESH}"


def test_other_output_is_told_apart():
    assert says_the_same("sd  11.40 3984.0", "sd 11.52 3710.0")
    assert not says_the_same("sd 11.40", "sd 14.40")
    assert not says_the_same("route: gaussian", "route: direct")
    one, other = (Image.open(ROOT / f"docs/images/made/{name}.png") for name in ("gas", "nile"))
    with one, other:
        assert not looks_the_same(one, other)


def test_no_example_has_changed_since_its_output_was_made():
    assert not [name_of(page) for page in PAGES if not is_current(page)], REFRESH


def test_every_figure_is_shown():
    shown = {file for page in PAGES for one in examples(page) for file in figure_files(page, one)}
    assert shown == set((ROOT / "docs/images/made").iterdir())


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: marco\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(marco.__all__)


def test_every_warning_and_error_is_listed_and_none_that_is_gone():
    quoted = re.findall(r"“(.+?)”", (ROOT / "docs/messages.md").read_text("utf-8"))
    written = {
        f"{file.relative_to(ROOT)}:{line}": text
        for file in (ROOT / "src/marco").rglob("*.py")
        for line, text in messages(file).items()
    }
    known = [*quoted, *PARTS]
    missing = {place: text for place, text in written.items() if not any(k in text for k in known)}
    assert not missing, f"Quote a few words of each in docs/messages.md, with {GAP} for a value."
    assert not [words for words in known if not any(words in text for text in written.values())]


def test_a_message_is_found_however_it_is_raised(tmp_path):
    (file := tmp_path / "module.py").write_text(
        'def check(n):\n    """Not this, as it only says what is done."""\n'
        '    cure = "Pass a smaller one, or leave it out."\n'
        '    warn(f"Odd {n}.")\n'
        '    if n:\n        raise ValueError(f"Too large. {cure}")\n'
        '    return [f"The chains of {n} are stuck."]\n'
    )
    assert messages(file) == {
        4: "Odd ….",
        6: "Too large. … Pass a smaller one, or leave it out.",
        7: "The chains of … are stuck.",
    }
