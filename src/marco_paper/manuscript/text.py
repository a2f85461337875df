"""Plain text and numbers as LaTeX. The numbers can stand in text and in mathematics alike."""

import math
import unicodedata
from collections.abc import Iterable

from marco_paper.samplers import RHAT_LIMIT


class Tex(str):
    """Text that is LaTeX already, and is not escaped again."""


_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi "
    "πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta "
    "ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_OPERATORS = "≈approx ≤leq ≥geq ≠neq ∞infty →to ∈in ∇nabla √surd ‖Vert ∝propto ∼sim"
_MACROS = {
    **{letter: "\\" + letter for letter in "#$%&_{}"},
    **{word[0]: rf"\ensuremath{{\{word[1:]}}}" for word in f"{_GREEK} {_OPERATORS}".split()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after \\ in a table, a bracket would open an argument
    "]": "{]}",
    "*": "{*}",
    "−": r"\ensuremath{-}",
    "ᵗ": r"\textsuperscript{t}",
    "⁻": r"\textsuperscript{\ensuremath{-}}",
    **{digit: rf"\textsubscript{{{value}}}" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{digit: rf"\textsuperscript{{{value}}}" for value, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_PUNCTUATION = "–—‘’“”„…†‡•‰€™"
_LATIN_WITHOUT_GLYPH = "ĦħĸĿŀŉŦŧſ"


def _known(letter: str) -> bool:
    latin = " " <= letter <= "~" or "\xa0" <= letter <= "\u017f"
    return (
        letter in _MACROS
        or letter in _PUNCTUATION + "\u0302"
        or (latin and letter not in _LATIN_WITHOUT_GLYPH)
    )


def untypesettable(text: str) -> str:
    """The characters of `text` that `escape` can only show by their code."""
    letters = unicodedata.normalize("NFC", text)
    return "".join(letter for letter in letters if not (_known(letter) or letter.isspace()))


def escape(text: str) -> Tex:
    """`text` as LaTeX that prints it."""
    pieces: list[str] = []
    for letter in unicodedata.normalize("NFC", text):
        if letter == "\u0302":  # the hat of R-hat
            pieces.append(rf"\ensuremath{{\hat{{{pieces.pop() if pieces else ''}}}}}")
        elif letter.isspace() and letter != "\xa0":
            pieces.append(" ")
        elif letter == "-" and pieces[-1:] in (["-"], ["{}-"]):  # not a dash
            pieces.append("{}-")
        else:
            pieces.append(_MACROS.get(letter, letter) if _known(letter) else f"U+{ord(letter):04X}")
    return Tex("".join(pieces))


def _number(value: float, digits: str) -> Tex:
    if math.isnan(value):
        return Tex(r"\textnormal{undefined}")
    if math.isinf(value):
        digits = r"\infty" if value > 0 else r"-\infty"
    return Tex(r"\ensuremath{" + digits.replace(",", "{,}") + "}")


def fixed(value: float, decimals: int) -> Tex:
    """1234.5 -> 1,234.50"""
    return _number(value, f"{value:z,.{decimals}f}")


def whole(value: float) -> Tex:
    """31756.8 -> 31,757"""
    return fixed(value, 0)


def sci(value: float, digits: int = 2) -> Tex:
    """0.000173 -> 1.7 × 10^-4"""
    if value == 0 or not math.isfinite(value):
        return whole(value)
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return _number(value, rf"{mantissa}\times10^{{{int(exponent)}}}")


def sig(value: float, digits: int = 3) -> Tex:
    """2.468 -> 2.47, and 31757 -> 31,800. Far from one, as `sci`."""
    if not 1e-3 <= abs(value) < 1e8:
        return sci(value, digits)
    rounded = float(f"{value:.{digits - 1}e}")
    return fixed(rounded, max(0, digits - 1 - math.floor(math.log10(abs(rounded)))))


def setting(value: float) -> Tex:
    """A number as the user would type it: 3.0 -> 3, and 0.0625 -> 0.0625."""
    mantissa, _, exponent = f"{value:,g}".partition("e")
    return _number(value, rf"{mantissa}\times10^{{{int(exponent)}}}" if exponent else mantissa)


def percent(share: float, decimals: int = 0) -> Tex:
    """0.574 -> 57%"""
    return Tex(fixed(100 * share, decimals) + r"\%")


def dagger(rhat: float) -> Tex:
    """The mark of a run that did not converge, if `rhat` earns it."""
    return Tex("" if rhat <= RHAT_LIMIT else r"\unconverged{}")


def busy(contended: bool) -> Tex:
    """The mark of a time that was taken while other work held the CPUs."""
    return Tex(r"\rlap{\textsuperscript{\ddag}}" if contended else "")


def best(cell: Tex, highlighted: bool) -> Tex:
    """A table's cell, highlighted if it holds the best value."""
    return Tex(rf"\best{{{cell}}}") if highlighted else cell


def listing(items: Iterable[object], conjunction: str = "and") -> Tex:
    """a, b and c"""
    *first, last = [as_tex(item) for item in items]
    return Tex(f"{', '.join(first)} {conjunction} {last}" if first else last)


def as_tex(value: object) -> Tex:
    """What a template prints for `value` when no filter says otherwise."""
    if isinstance(value, Tex):
        return value
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return whole(value) if abs(value) >= 1000 else Tex(value)
    if isinstance(value, float):
        return setting(value)
    str(value)  # a name that the template lacks raises its own error here
    raise TypeError(f"a template printed {value!r}, which is neither text nor a number")
