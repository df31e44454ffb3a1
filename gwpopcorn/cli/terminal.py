"""Printing on a terminal, or into a log, that is not UTF-8."""

import codecs
import io
import sys
import unicodedata

__all__ = ["spell_out_symbols"]

_SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_SPELLINGS = {
    **dict(zip(_SUPERSCRIPTS, "-0123456789", strict=True)),
    **{"Ω": "Omega", "σ": "sigma", "ξ": "xi", "α": "alpha", "☉": "sun"},
    **{"×": "x", "−": "-", "–": "-", "±": "+/-", "⟨": "<", "⟩": ">"},
}


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the first character that cannot be encoded, and where to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    text, start = error.object, error.start
    if text[start] in _SUPERSCRIPTS:  # a whole exponent at once: 10⁻²³ is 10^-23
        end = len(text) - len(text[start:].lstrip(_SUPERSCRIPTS))
        return "^" + "".join(_SPELLINGS[digit] for digit in text[start:end]), end
    plain = unicodedata.normalize("NFKD", text[start]).encode("ascii", "ignore").decode()
    return _SPELLINGS.get(text[start], plain or "?"), start + 1


def spell_out_symbols() -> None:
    """Make standard output and error spell out every symbol in ASCII, unless they are Unicode."""
    codecs.register_error("gwpopcorn", _spelled)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(encoding="ascii", errors="gwpopcorn")
