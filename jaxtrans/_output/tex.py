"""Any text as LaTeX that needs no package.

Symbols, accented Latin letters and single Greek letters become commands. Other scripts stay as they
are, for a document that is set up for them, and have stand-ins in one that is not.
"""

import re
import unicodedata


def _pairs(characters: str, commands: str) -> dict[str, str]:
    return dict(zip(characters, commands.split(), strict=True))


_GREEK = (
    _pairs(
        "αβγδεζηθικλμνξοπρςστυφχψωϑϕϵ",
        r"""\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu
        \xi o \pi \rho \varsigma \sigma \tau \upsilon \varphi \chi \psi \omega \vartheta \phi
        \epsilon""",
    )
    | _pairs(
        "ΓΔΘΛΞΠΣΥΦΨΩ", r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Upsilon \Phi \Psi \Omega"
    )
    | {
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    }
)
_MATHEMATICS = (
    {character: character for character in "<>|"}
    | _pairs("−≤≥⩽⩾≦≧≠≈∼≡≪≫", r"- \leq \geq \leq \geq \leq \geq \neq \approx \sim \equiv \ll \gg")
    | _pairs(
        "±∓×÷·⋅∗∞√∝∂∇", r"\pm \mp \times \div \cdot \cdot * \infty \surd \propto \partial \nabla"
    )
    | _pairs("∈∉⊂⊃⊆⊇∩∪", r"\in \notin \subset \supset \subseteq \supseteq \cap \cup")
    | _pairs(
        "∅∧∨¬∀∃⊥∑∏∫ℓ", r"\emptyset \wedge \vee \neg \forall \exists \perp \sum \prod \int \ell"
    )
    | _pairs("←→↔↑↓", r"\leftarrow \rightarrow \leftrightarrow \uparrow \downarrow")
    | _pairs("⇐⇒⇔µ∆", r"\Leftarrow \Rightarrow \Leftrightarrow \mu \Delta")
    | _pairs("°′″★", r"^\circ ' '' \star")
    | _pairs("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "^0 ^1 ^2 ^3 ^4 ^5 ^6 ^7 ^8 ^9 ^+ ^-")
    | _pairs("₀₁₂₃₄₅₆₇₈₉₊₋", "_0 _1 _2 _3 _4 _5 _6 _7 _8 _9 _+ _-")
)
_NAMED = _pairs("ßæÆœŒøØłŁıȷ§¶†‡", "ss ae AE oe OE o O l L i j S P dag ddag") | _pairs(
    "\\^~£€¥¢©®™‰•…‘’“”¡¿",
    """textbackslash textasciicircum textasciitilde pounds texteuro textyen textcent copyright
    textregistered texttrademark textperthousand textbullet dots textquoteleft textquoteright
    textquotedblleft textquotedblright textexclamdown textquestiondown""",
)
# LaTeX's default encoding lacks these, but it can borrow them from T1.
_IN_T1 = _pairs(
    "ðÐþÞđĐŋŊ«»‹›„‚",
    """dh DH th TH dj DJ ng NG guillemotleft guillemotright guilsinglleft guilsinglright
    quotedblbase quotesinglbase""",
)
_COMMANDS = (
    {character: "\\" + character for character in "#$%&_{}"}
    # After a row's end, these would be read as its options; the others would make ligatures.
    | {character: "{" + character + "}" for character in "[]*-!?"}
    | {character: f"${command}$" for character, command in _MATHEMATICS.items()}
    | {character: rf"\{name}{{}}" for character, name in _NAMED.items()}
    | {character: rf"\UseTextSymbol{{T1}}{{\{name}}}" for character, name in _IN_T1.items()}
    | {'"': r"\texttt{\char34}", "`": r"\texttt{\char18}", "–": "--", "—": "---"}
    | {"˛": r"\UseTextAccent{T1}{\k}{}"}
)
_ABOVE = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c"
_ACCENTS = _pairs(_ABOVE, r"""\` \' \^ \~ \= \u \. \" \r \H \v""") | _pairs(
    "\u0323\u0326\u0327\u0328\u0331", r"\d \textcommabelow \c \UseTextAccent{T1}{\k} \b"
)
_MATH_ACCENTS = _pairs(
    "\u0300\u0301\u0302\u0303\u0304\u0307\u0308", r"\grave \acute \hat \tilde \bar \dot \ddot"
)
# One Latin letter for each Cyrillic one, so that names stay distinct.
_CYRILLIC = _pairs(
    "абвгдеёжзийклмнопрстуфхцчшщъыьэюяєіїґђјљњћџўѓќѕ",
    """a b v g d e ë ž z i j k l m n o p r s t u f h c č š ŝ ″ y ′ è û â
    ê ì ï ġ đ ǰ ľ ň ć ď ŭ ǵ ḱ ẑ""",
)
_HORN = "\u031b"
# A word in Greek, or else one character with its accents.
_PIECE = re.compile(r"([\u0386-\u03ce\u1f00-\u1fff]{3,})|.[\u0300-\u036f]*", re.DOTALL)


def _greek(letter: str, marks: list[str]) -> str:
    command = _GREEK[letter]
    for mark in marks:
        command = f"{_MATH_ACCENTS[mark]}{{{command}}}"
    return f"${command}$"


def _latin(letter: str, marks: list[str]) -> str:
    command = "\\" + letter if letter in "ij" and set(marks) & set(_ABOVE) else letter
    for mark in sorted(marks, key=lambda mark: mark not in _ABOVE):
        command = f"{_ACCENTS[mark]}{{{command}}}"
    return command


def _command(piece: str) -> str | None:
    """For a character with its accents, if LaTeX can set it faithfully."""
    if piece in _COMMANDS or piece.isascii():
        return _COMMANDS.get(piece, piece)
    letter, *marks = list(unicodedata.normalize("NFD", piece))
    if letter in _GREEK and set(marks) <= _MATH_ACCENTS.keys():
        return _greek(letter, marks)
    above = sum(mark in _ABOVE for mark in marks)
    fits = set(marks) <= _ACCENTS.keys() and above <= 1 and len(marks) - above <= 1
    return _latin(letter, marks) if letter.isascii() and letter.isalpha() and fits else None


def _stand_in(character: str) -> str:
    """The nearest that LaTeX has to a character, or else a box with its number in Unicode."""
    if latin := _CYRILLIC.get(character.lower()):
        return escaped(latin if character.islower() else latin.upper())
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter in _GREEK:
        return _greek(letter, [mark for mark in marks if mark in _MATH_ACCENTS])
    accents = [mark for mark in marks if mark != _HORN]
    if letter.isascii() and letter.isalpha():
        if accents != marks and set(accents) <= _ACCENTS.keys():
            return _latin(letter, accents) + _COMMANDS["’"]
        if set(marks) <= _MATH_ACCENTS.keys() | {"\u0306"}:
            first, *others = marks
            stacked = "".join(_MATH_ACCENTS.get(mark, r"\breve") + "{" for mark in others)
            return rf"${stacked}\mbox{{{_latin(letter, [first])}}}{'}' * len(others)}$"
    plain = [_command(each) for each in unicodedata.normalize("NFKC", character)]
    if all(plain):
        return "".join(filter(None, plain))
    top, bottom = divmod(ord(character), 256)
    digits = rf"\tiny\shortstack{{{top:02X}\\[-2pt]{bottom:02X}}}"
    return rf"\raisebox{{-1pt}}{{\frame{{{digits}}}}}\allowbreak{{}}"


def escaped(text: str) -> str:
    """LaTeX for one line of text. What is not ASCII in it needs its `declarations`."""

    def piece(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        return _command(found[0]) or "".join(map(single, found[0]))

    def single(character: str) -> str:
        is_text = unicodedata.category(character) not in ("Cc", "Cs")
        return _command(character) or (character if is_text else _stand_in(character))

    return _PIECE.sub(piece, unicodedata.normalize("NFC", text))


def in_ascii(latex: str) -> str:
    """With the stand-ins in place of the characters."""
    return "".join(each if each.isascii() else _stand_in(each) for each in latex)


def declarations(latex: str) -> list[str]:
    """Lines that give pdfLaTeX a stand-in for each character that it lacks, within a group."""
    lacking = sorted({each for each in latex if not each.isascii()})
    if not lacking:
        return []
    return [
        "% Stand-ins for characters that the document has not set up. CJK sets up its own.",
        r"\def\standin#1#2{\ifdefined\CJKfamily\else\ifcsname u8:\detokenize{#1}\endcsname\else",
        r"  \expandafter\def\csname u8:\detokenize{#1}\endcsname{#2}\fi\fi}%",
        *(rf"\standin{{{each}}}{{{_stand_in(each)}}}%" for each in lacking),
    ]
