"""Keeping users' labels as text wherever they are shown. Each function takes any value."""

import re

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)")
# An underscore between two letters or digits is not emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|~&$#]|(?<![^\W_])_|_(?![^\W_])")
_MATHEMATICS = dict(
    pair.split(":")
    for pair in r"""
    α:\alpha β:\beta γ:\gamma δ:\delta ε:\varepsilon ζ:\zeta η:\eta θ:\theta ι:\iota κ:\kappa
    λ:\lambda μ:\mu ν:\nu ξ:\xi ο:o π:\pi ρ:\rho σ:\sigma τ:\tau υ:\upsilon φ:\varphi χ:\chi ψ:\psi
    ω:\omega Γ:\Gamma Δ:\Delta Θ:\Theta Λ:\Lambda Ξ:\Xi Π:\Pi Σ:\Sigma Φ:\Phi Ψ:\Psi Ω:\Omega
    ±:\pm −:- ≤:\le ≥:\ge ≈:\approx ≠:\ne √:\surd ∞:\infty →:\to
    ₀:_0 ₁:_1 ₂:_2 ₃:_3 ₄:_4 ₅:_5 ₆:_6 ₇:_7 ₈:_8 ₉:_9
    """.split()  # noqa: SIM905
)
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # They would modify a preceding \\.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
    # Without further packages, pdfLaTeX stops at these.
    | {symbol: f"${command}$" for symbol, command in _MATHEMATICS.items()}
)


def terminal_text(label: object) -> str:
    """`label` on one line, with control characters spelled out. Never print it as Rich markup."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(label))


def csv_text(label: object) -> str:
    """`label` with an apostrophe in front if a spreadsheet would take it for a formula."""
    text = terminal_text(label)
    is_formula = text.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def markdown_text(label: object) -> str:
    """`label` with Markdown's and HTML's marks escaped."""
    return _MARKDOWN.sub(r"\\\g<0>", terminal_text(label))


def latex_text(label: object) -> str:
    """`label` with LaTeX's special characters escaped."""
    return terminal_text(label).translate(_LATEX)


def plot_text(label: object) -> str:
    """`label` as Matplotlib will show it: not as mathematics, and not hidden from a legend."""
    text = terminal_text(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def file_text(label: object) -> str:
    """`label` as part of a file name, which cannot reach into another folder."""
    return re.sub(r"[^\w.=+-]+", "-", str(label))[:80]
