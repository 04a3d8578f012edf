"""The scales and the units of time that a header, a title or a note speaks of.

`unit_in` reads the phrases whose meaning is sure. `mentions` finds every word that may be a unit,
so that one which no reader has acted on can be reported.
"""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

#: How many of each unit make a year. These divide evenly: 13 weeks are a quarter.
PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 52, "days": 365}

_NOUNS = {
    "years": "years?|yrs?|jahr(?:en?)?|ans?|années?|años?|anos|ann[io]",
    "quarters": "quarters?|qtrs?|quartale?n?|trimestres?",
    "months": "months?|mos?|mon|mths?|monate?n?|mois|mes(?:es|e|i)?|maand(?:en)?|månad(?:er)?",
    "weeks": "weeks?|wks?|wochen?|semaines?|semanas?|settiman[ae]|weken",
    "days": "days?|tagen?|jours?|d[ií]as?|giorn[oi]|dagen",
}
_ADJECTIVES = {
    "years": r"annual|yearly|jährlich\w*|annuel\w*|anual\w*",
    "quarters": r"quarterly|vierteljährlich\w*|trimestr[ia]\w+",
    "months": r"monthly|monatlich\w*|mens[ui][aoe]?l\w*|mensa[il]s?|maandelijks\w*",
    "weeks": r"weekly|wöchentlich\w*|hebdomadaires?|semanal\w*",
    "days": r"daily|täglich\w*|quotidien\w*|diari[ao]s?",
}
_SIZES = {
    100_000: r"hundred thousand|100k|(?:cent|cien|cem|cento) ?mil(?:le|a)?|lakhs?",
    10_000: r"ten thousand|10k",
    10**6: r"million\w*|millones|mio",
    1000: r"thousand(?:th)?s?|1k|mille|mill?|milliers|miles|migliaia|"
    r"milhares|t[ah]?usend?|tsd|duizend\w*",
    100: r"hundreds?|cent|ciento|cento",
}
_PERCENT = r"percent(?:ages?)?|pct|pro[zc]ent|pourcent\w*|porcent\w+"
_SIGNS = {
    100: r"(?<!\d)(?<!\d )%|\('?00'?s\)",
    1000: r"\u2030|o/oo|(?<![\d/])0/00(?!\d)|p[er][ro]mill?e|"
    r"(?<![\d,.'\u00a0\u202f\u2019])(?<!\d )'?000'?s?(?!\d)",
}
_COUNTS = {"one": 1, "two": 2, "three": 3, "four": 4, "five": 5, "six": 6, "ten": 10}


def _word(*patterns: str) -> str:
    return rf"(?<![^\W\d_])(?:{'|'.join(patterns)})(?![^\W\d_])"


_POWER = r"10 ?(?:\^|\*\*) ?-?[2-6]|1e[-+]?0?[2-6]|10\u207b?[\u00b2\u00b3\u2074-\u2076]"
_ROUND = r"1(?:[ ,.'\u2019\u00a0\u202f]?0){2,6}(?![\d%]|[.,]\d)"
_MANY = rf"{_word(*_SIZES.values())}|{_POWER}|{_ROUND}"
_PER = _word("per|pour|por|par|pro|je|auf|na|op|på|pr")
_WHOM = r"(?:person|patient|population|people|inhabitant|live|life|py|wom[ae]n)(?:s|en|nes|as)?"
_NOUN = _word(*_NOUNS.values())
_ADJECTIVE = _word(*_ADJECTIVES.values())
_COUNT = rf"(?<![\d.])(?:\d{{1,2}}|{_word(*_COUNTS)})"
_SCALE = re.compile(
    rf"(?:{_PER}|{_word('in|en|em')})[ _]*(?P<per>{_MANY})'?s?(?:[ _-]*{_WHOM})?(?:[ _-]*{_NOUN})?"
    rf"|(?:(?<![a-z0-9])(?<![0-9] )[/x*\u00d7] ?|(?<=[a-z)]) ?[/*\u00d7] ?)(?P<times>{_MANY})"
    rf"|^(?P<ahead>{_POWER}|{_ROUND})[ *\u00b7\u00d7]*(?=n?[qm]_?\(?x?\b)"
    rf"|[(\[](?P<alone>{_MANY})'?s?(?: py| person.years)?[)\]]"
    rf"|(?P<sign>{_word(_PERCENT)}|{_SIGNS[100]}|{_SIGNS[1000]})",
    re.I,
)
_VALUES = r"(?=(?:[ _]\w+){0,2}[ _](?:prob|risk|q|rate|hazard|\w*wahrsch))"
_PERIOD = re.compile(
    rf"(?:{_PER}|1?/)[ _]*(?P<count>{_COUNT})?[ _-]*(?:{_WHOM}[ _-]*)?{_NOUN}(?! of age)"
    rf"|(?:every|(?:cycle|step)(?: length)?\W*(?:of|is)?) ?(?P<cycle>{_COUNT})[ -]{_NOUN}"
    rf"|(?P<apart>{_COUNT})[ -]{_NOUN}(?= (?:apart|cycles?|steps?|waves?|transitions?)\b)"
    rf"|(?<=dying |death )(?:within|in|over) (?:the next )?(?P<next>{_COUNT}) {_NOUN}(?! \w)"
    rf"|(?P<span>{_COUNT})[ _-]{_NOUN}(?! age){_VALUES}"
    rf"|{_ADJECTIVE}{_VALUES}|[(\[]{_ADJECTIVE}[)\]]|(?<=rate.|lity.){_ADJECTIVE}",
    re.I,
)
_MEASURE = re.compile(rf"{_word('in|en')}[ _]{_NOUN}|[(\[]{_NOUN}[)\]]", re.I)
_LIVED = re.compile(rf"{_WHOM}[ _-]*({'|'.join(_NOUNS.values())})\b", re.I)
_OTHER_MEANINGS = {
    "logarithms": _word(r"log|ln|logits?|logarithm\w*|odds"),
    "running totals": _word(r"cumul\w*|kumul\w*|acumul\w*|running totals?"),
    "another period": _word(r"half[- ]year\w*|semi-?annual\w*|bienn\w+|per decade|fortnight\w*"),
    "another age": _word(r"next birthday|mid-?points?|set[- ]?(?:back|forward) (?:by )?\d"),
    "the ends of ages": _word(r"(?:ages? up to|upper age(?: limit| bound)?|age at end)(?=\W*$)"),
    "other risks": _word(r"independent (?:rates|prob\w+)|single[- ]decrement|absolute rates"),
    "another exposure": _word(r"initial(?:ly)? expos\w+"),
    "a ratio": _word(r"(?:hazard|rate|risk|mortality) ratios?|relative (?:risks?|to)|smrs?"),
    "factors": _word(r"projection scales?|(?:improvement|selection) (?:factors?|rates?)"),
    "a scale abroad": r"[千万萬천]\s?[人対명]|тыс",
    "another base": _word(r"basis points?|bps?|ppm|pcm|\u2031|per (?:k|[2-9]\d*00)|(?<!\d)e-\d"),
    "tens": r"(?:(?<![\w ])|(?<=\D ))(?:[x*\u00d7]|per) ?10(?=[)\]]| *(?:$|\n))",
    "a scale": r"(?:scal\w+ factor|multipl\w+|divided?|scaled)(?:(?: \w+){0,3} by)?\W*0?\.?[1-9]",
}


class Unit(NamedTuple):
    """What a text says of its numbers. A part is None if it is not said, or is said in two ways."""

    #: 1000 for "per 1000", and for "in thousands".
    scale: float | None = None
    #: The years that a rate or a probability is per: 1/12 for "per month".
    period: float | None = None
    #: The years that a length of time is counted in: 1/12 for "in months" and "person-months".
    measure: float | None = None

    @property
    def meanings(self) -> set[str | float]:
        """The keys of `mentions` that it accounts for."""
        times = {word for word, parts in PER_YEAR.items() if 1 / parts in self[1:]}
        return {*times, self.scale or 1}


@lru_cache(4096)
def unit_in(text: str) -> Unit:
    """Read the phrases whose meaning is sure."""
    scales, periods = set(), set()
    for found in _SCALE.finditer(text):
        scales.add(_size(found[found.lastgroup or 0]))
        periods |= _years_in(found[0])
    for found in _PERIOD.finditer(text):
        count = next(filter(None, found.groupdict().values()), "1").lower()
        periods |= {(_COUNTS.get(count) or int(count)) * years for years in _years_in(found[0])}
    lengths = [found[0] for pattern in (_MEASURE, _LIVED) for found in pattern.finditer(text)]
    parts = scales, periods, _years_in(" ".join(lengths))
    return Unit(*(said.pop() if len(said) == 1 else None for said in parts))


def _years_in(phrase: str) -> set[float]:
    return {1 / PER_YEAR[unit] for unit in time_units(_LIVED.sub(r" \1", phrase))}


def without_unit(header: str) -> str:
    """Give what is left of a header without its unit: ``qx`` of ``qx (in %)``."""
    bare = _MEASURE.sub("", _PERIOD.sub("", _SCALE.sub("", header)))
    bare = re.sub(rf"(?i)(?<=[ (]){_LIVED.pattern}", "", bare)
    return re.sub(r"\(( ?in)?[ ,]*\)|\[ *\]| in *$", "", bare).strip(" _,")


@lru_cache(4096)
def time_units(text: str) -> frozenset[str]:
    """Give the units of time that a text names, as keys of `PER_YEAR`."""
    patterns = {unit: _word(_NOUNS[unit], _ADJECTIVES[unit]) for unit in PER_YEAR}
    return frozenset(unit for unit in PER_YEAR if re.search(patterns[unit], text, re.I))


def how_often(text: str) -> set[str]:
    """Give the units of time that words such as "monthly" name."""
    return {unit for unit, words in _ADJECTIVES.items() if re.search(_word(words), text, re.I)}


@lru_cache(4096)
def mentions(text: str) -> dict[str | float, str]:
    """Give the words that may change what numbers mean, by meaning: ``{1000: "thousands"}``."""
    found: dict[str | float, str] = {}
    # A number of people, as in "out of 100,000 born", is no scale.
    alone = r"(?<![\d.,=])(?<!of )(?<!radix )(?<!= )"
    doubtful = r"100(?![ ,.'\u00a0\u202f]?0)|cent\b|miles\b|mill?\b"
    bare = rf"{alone}(?!{doubtful})(?:{_MANY})"
    for number in re.finditer(bare, text, re.I):
        found[_size(number[0])] = number[0]
    for phrase in _SCALE.finditer(text):
        found[_size(phrase[phrase.lastgroup or 0])] = phrase[0]
    times = {unit: _word(_NOUNS[unit], _ADJECTIVES[unit]) for unit in PER_YEAR if unit != "years"}
    text = _LIVED.sub(r" \1", text)
    for meaning, pattern in (times | _OTHER_MEANINGS).items():
        # A file's date may fall on a Mon, and the sign for Missouri is MO.
        said = [word for word in re.findall(pattern, text, re.I) if word not in ("Mon", "MO")]
        if said:
            found[meaning] = said[0]
    return found


def _size(text: str) -> float:
    for size, pattern in [*_SIZES.items(), *_SIGNS.items(), (100, _PERCENT)]:
        if re.fullmatch(pattern, text, re.I):
            return size
    if re.fullmatch(_POWER, text, re.I):
        return int(10 ** unicodedata.digit(text[-1]))
    return int(re.sub(r"\D", "", text))
