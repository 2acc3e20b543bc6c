"""What the labels of a published table mean, in the main European languages."""

import re
import unicodedata
from collections.abc import Iterable

from ._bands import Band
from ._names import role_of

TOTAL = "total"

_LETTERS = str.maketrans("łøđıæ–—−‑‒_", "lodia----- ")


def folded(text: str) -> str:
    """Text without its case, its accents and its spare spaces."""
    text = text.casefold()
    if not text.isascii():
        text = re.sub(r"\bmän\b", "males", text)  # Not "man", as in the Isle of Man.
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(text.translate(_LETTERS).split())


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{'|'.join(words.split())})(?![a-z])")


_SEXES = {
    "male": _any_word(
        "males? men boys mannlich(?:e[nr]?)? maennlich ma?e?nner hommes? masculins? masculinos? hombres? varones "
        "maschi(?:le|o)? uomini homens mannen mand menn miehet mezczyzni muzi moski ferfi(?:ak)? barbati mehed "
        "vyrai viriesi karlar muskarci мужчины мъже ανδρεσ αρρενεσ"
    ),
    "female": _any_word(
        "females? women girls weiblich(?:e[nr]?)? frauen femmes? feminins? femenin[oa]s? femininos? mujer(?:es)? "
        "femmin(?:e|ile|a) donne mulheres vrouwen kvinnor kvinder kvinner naiset kobiety zeny zenske nok femei "
        "naised moterys sievietes konur zene женщины жени γυναικεσ θηλεισ"
    ),
}
_BOTH = re.compile(
    r"both.?sexes|all sexes|ambos (los |os )?sexos|deux sexes|beide geschlechter|bada konen|^(all )?persons$|^both$"
)
_TOTAL = _any_word(
    "totals? totale?s? totaal totalt all ensemble tous insgesamt zusammen gesamt tod[oa]s tutt[ie] samtliga "
    "yhteensa ogolem razem celkem osszesen i.alt"
)
_UNKNOWN = re.compile(
    r"unknown|^unk$|^ns$|not (stated|known|specified|applicable|available|recorded)|unspecified|missing|refused|"
    r"don.?t know|no answer|^n/?a$|unbekannt|ohne angabe|inconnu|non (declare|indicat)|desconocid|no consta|"
    r"ignorad|sconosciut|onbekend|okand|ukjent|uoplyst|tuntematon|nieznan"
)
#: The initials of male and female, which mean something only as a pair: M is a woman beside H.
_INITIALS = [("m", "f"), ("m", "w"), ("m", "v"), ("m", "k"), ("m", "z"), ("m", "n"), ("h", "f"), ("h", "m")]
SEX_NAME = _any_word("sex sexe sexo sesso gender geschlecht geslacht kon kjonn koen sukupuoli plec pohlavi spol")
AGE_NAME = re.compile(
    r"(?<![a-z])(ages?(?![a-z])|age(gr|band|class)|alter|edad|eta\b|idade|leeftijd|alder|ika\b|wiek|vek\b|eletkor|"
    r"starost|varsta|возраст)|^\(?x\)?$"
)
_YEAR_END = re.compile(r"31 ?(st )?de[cz]|atteint|end of (the )?year|arets slut|reached (during|in) the")
BIRTH_YEARS = re.compile(
    r"year of birth|birth.?(year|cohort)|^cohort$|cohort (life|qx|mx|mortal|death)|\(cohort|geburtsjahr|"
    r"(kohorten|generationen)sterbe|geboorte(generatie|jaar)|annee de naissance|par generation|^generation$|fodelsear"
)


def means_unknown(text: str) -> bool:
    return bool(_UNKNOWN.search(folded(text)))


def means_year_end_age(text: str) -> bool:
    """Whether a heading counts ages as the year less the year of birth."""
    text = folded(text)
    return bool(_YEAR_END.search(text) and AGE_NAME.search(text))


def means_total(text: str) -> bool:
    text = folded(text)
    return bool(_BOTH.search(text) or (len(text.split()) <= 4 and _TOTAL.search(text)) or text in ("t", "tot", "hm"))


def is_no_level(label: object) -> bool:
    """Whether a stratum's label is absent, or stands for all its levels or for an unknown one."""
    return label is None or means_total(str(label)) or means_unknown(str(label))


def sex_in(text: str) -> str | None:
    """The sex that a label or a title names: "male", "female", or TOTAL for both."""
    text = folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text))
    found = [sex for sex, words in _SEXES.items() if words.search(text)]
    if len(found) == 1:
        return found[0]
    return TOTAL if found or means_total(text) else None


def initials(labels: Iterable[str]) -> dict[str, str]:
    """The sex of each label that is one of a pair of initials, such as M and F."""
    letters = {label: (re.findall(r"[a-z]+", folded(label)) or [""])[-1] for label in labels}
    seen = {letter for letter in letters.values() if len(letter) == 1} - {"t", "x", "u"}
    pair = next((pair for pair in _INITIALS if seen == set(pair)), ())
    sexes = dict(zip(pair, _SEXES, strict=False))
    return {label: sexes[letter] for label, letter in letters.items() if letter in sexes}


_MARK = re.compile(r"\s*(\(\w{1,2}\)|\[[\w ]+\]|\*+|(?<= )\d\))$")
_TO = r"(?:-+|to|a|au|al|bis|tot|till?|/|\.\.)"
_YEARS = r"(?:years?|yrs?|y|jahren?|jahr|ans?|anos?|ann[io]|jaar|ar|vuotta|v|lata?|rok\w*|let|ev\w*)\b\.?"
_UNDER = r"(?:<|lt|under|less than|below|unter|moins d.|menos de|menore?s? de|meno di|jonger dan|alle|ponizej)"
_AGE = re.compile(
    rf"(?:(?:y|ages?d?|de|da|von|from|x) ?)?(?P<open>(?:>=|≥|ge) ?)?(?P<first>\d{{1,3}})(?: ?{_YEARS})?"
    rf"(?: ?{_TO} ?(?P<under>{_UNDER} ?)?(?P<last>\d{{1,3}}))?(?P<rest>[^\d]{{0,25}})"
)
_OPEN = re.compile(
    r"\+|^ ?-$|over|older|above|more|plus|mehr|alter|\bmas\b|mais|piu|oltre|ouder|meer|aldre|wiecej|^ ?w$"
)
_SHORTER = re.compile(r"\b(days?|weeks?|months?|tage?n?|monate?n?|jours?|mois|dias?|mes(es|i)?|giorni)\b")


def age_in(text: str) -> Band | None:
    """The ages that a label stands for: ``70``, ``0 Jahre``, ``1-4 years``, ``<1``, ``Y_GE85``."""
    text = _MARK.sub("", folded(text))
    if match := re.fullmatch(rf"(?:y )?{_UNDER} ?(\d{{1,2}}|one|un|1 ?an)(?: ?{_YEARS})?( old)?", text):
        return Band(0, int(match[1]) - 1 if match[1].isdigit() else 0)
    match = _AGE.fullmatch(text)
    if not match or float(match["first"]) > 130:
        return None
    first = float(match["first"])
    rest = match["rest"]
    if match["open"] or _OPEN.search(rest):
        return Band(first, float("inf"))
    if re.sub(rf"{_YEARS}|old|of age|[ .]", "", rest):
        return None
    last = first if match["last"] is None else int(match["last"]) - bool(match["under"])
    return Band(first, last) if last >= first else None


def is_part_of_a_year(text: str) -> bool:
    return bool(_SHORTER.search(folded(text)))


_YEAR = r"(?:1[7-9]|2[01])\d\d"
_PERIOD = re.compile(rf"(?<![\d.,])({_YEAR})(?:(?: ?{_TO} ?| )?({_YEAR})| ?[-/] ?(\d\d))?(?!\d|[.,]\d)")
_MONTHS = "jan|feb|fev|mar|apr|avr|abr|ma[yi]|jun|jui|jul|aug|aou|ago|sep|o[ck]t|nov|de[cz]|dic|ene"
_DATE = re.compile(
    rf"\d{{4}}-\d\d-\d\d|\d\d?[./-]\d\d?[./-]\d{{4}}|\b(?:{_MONTHS})(?:\.|[a-z]*(?:y|er|re|ch|il|ne|st|o))?,? "
    r"(?:\d\d?,? |de )?\d{4}"
)
_ASIDE = re.compile(
    r"^\W*(sources?|quelle|fuente|fonte|bron|kalla|notes?|stand|copyright|citation|suggested)\b|©|\(c\)|https?:|"
    r"releas|publish|publi[ec]|updat|extracted|download|generated|created|revis|edition|prospects|report\b|"
    r"mise a jour|\d{4}-based|census"
)


def is_aside(text: str) -> bool:
    """Whether a line is about the publication, so that its years and words say nothing of the table."""
    return bool(_ASIDE.search(folded(text)))


def is_remark(text: str) -> bool:
    """Whether a line reads as a note on the table rather than as its title."""
    text = folded(text)
    sentence = text.endswith(".") and len(text.split()) > 4
    return sentence or bool(_ASIDE.search(text) or re.search(r"^(based on|page|printed)\b|\b(see|siehe|voir)\b", text))


def period_in(text: str) -> Band | None:
    """The one year or period that a label or a title names, apart from any date."""
    text = folded(text)
    if match := re.fullmatch(rf"({_YEAR})-01-01( 00:00:00)?", text):
        return Band(int(match[1]), int(match[1]))
    found = set()
    for first, last, short in _PERIOD.findall(_DATE.sub("", text)):
        start = int(first)
        found.add(Band(start, start + (int(short) - start) % 100 if short else int(last or first)))
    period = found.pop() if len(found) == 1 else None
    return period if period and 0 <= period.last - period.first <= 50 else None


def said_of_table(titles: list[str]) -> tuple[str | None, Band | None]:
    """The one sex and the period that the last of some titles name. The first is the file's name."""
    sexes = list(filter(None, map(sex_in, titles)))
    periods = list(filter(None, (period_in(title) for title in titles if not is_aside(title))))
    sex = sexes[-1] if sexes and sexes[-1] != TOTAL else None
    return sex, periods[-1] if periods else None


def remainder(text: str) -> str:
    """A label without the sex and the period that it names."""
    words = re.split(r"[\s_]+", _PERIOD.sub(" ", re.sub("[–—]", "-", text)))
    kept = [word for word in words if not any(sex.fullmatch(folded(word).strip(".,:;()-")) for sex in _SEXES.values())]
    return " ".join(kept).strip(" ,:;-")


_SYMBOL = re.compile(r"(?<![A-Za-z])[n15]? ?([mMqQpPlLeEdDTa])[o°0]?(?:[xX][o°0]?|\( ?[xX] ?(?:,[^)]*)?\))(?![A-Za-z])")
_SYMBOLS = {"m": "rate", "q": "death_probability", "p": "survival", "l": "survivors", "e": "expectancy"}
_NO_ESTIMATE = re.compile(
    r"margin|error|confidence|\b(lower|upper|ci|se|sd|lcl|ucl|ratio)\b|standardi|adjusted|variance|prospetti|"
    r"perspecti|% of|infant"
)
_QUANTITIES = {
    "death_probability": (
        r"(probab|risk|chance).*(dying|death|mort|muerte|deces|fallec|morrer)|(death|mortality) ?(prob|risk)|"
        r"probdeath|sterbewahr|quotient|quo[cz]ient|riesgo de muerte|sterftekans|dodsrisk|dodssann?d?syn|"
        r"dodshyppighed|kuolemanvaara|prawdopodobienstwo zgonu|pravdepodobnost umrti|halalozasi valoszinuseg"
    ),
    "survival": (
        r"probsurv|probab.*(surviv|superviv|sopravviv|survie|sobreviv)|survival ?prob|uberlebenswahr|overlevingskans"
    ),
    "expectancy": (
        r"expecta|lifexp|lebenserw|esperan|speranza|levensverw|livslangd|levetid|levealder|elinajan|trwanie zycia|"
        r"nadeje doziti"
    ),
    "other": r"lived|vissuti|durchleb|vivid[oa]s|estacionaria|por vivir|vecues|genomlevd|"
    r"stationary|pyliv|number ?dying",
    "rate": (
        r"(death|mortality|crude|central) ?rate|rates? of (death|mortality)|deaths per|force of mortality|"
        r"ta(ux|sas?|xas?|ss[oi]) .*mortali|sterbe(rate|ziffer)|sterftecijfer|dodstal"
    ),
    "survivors": (
        r"survivor|surviving|survivant|supervivientes|sopravviventi|sobreviventes|uberlebende|levenden|"
        r"kvarlevande|overlevende|left alive|elossa|dozywajac"
    ),
    "deaths": r"^(number of |antal |nombre de )?(deaths|deces|defunciones|decessi|gestorbene|sterbefalle|doda|obitos)",
    "person_years": r"^(mid.?year |mean )?(population|exposure|person.?years|bevolkerung|"
    r"poblacion|popolazione|risktid)",
}


def symbol_in(text: str) -> str | None:
    """The quantity whose symbol a label holds: ``qx``, ``nMx``, ``l(x)``. ``Lx`` and ``dx`` are "other"."""
    roles = {
        "other" if letter == "L" and "LX" not in text else _SYMBOLS.get(letter.lower(), "other")
        for letter in _SYMBOL.findall(text)
    }
    return roles.pop() if len(roles) == 1 else None


def is_no_estimate(text: str) -> bool:
    """Whether a heading is that of a margin of error, a limit or the like."""
    return bool(_NO_ESTIMATE.search(folded(text)))


def quantity_in(text: str) -> str | None:
    """What a heading says that its numbers are: a role of ``from_frame``, "survivors", "expectancy" or "other"."""
    words = folded(text)
    if is_no_estimate(text):
        return "other"
    if role := symbol_in(text) or role_of(remainder(text)):
        return None if role in ("age", "year") else role
    return next((role for role, pattern in _QUANTITIES.items() if re.search(pattern, words)), None)


_PER = r"(?:per|pro|pour|por|par|je|na|pr\.?|x|/)"
_UNITS = {
    100_000: rf"{_PER} ?(100[ ,.']?000|cent mille|cien mil)(?![\d,.]\d)",
    10_000: rf"{_PER} ?10[ ,.']?000(?![\d,.]\d)",
    1000: rf"{_PER} ?(1[ ,.']?000(?![,. ]?\d)|mille?\b|mil\b|thousand)|‰|promille",
    100: rf"{_PER} ?(100(?![,. ']?\d)|cento?\b)|%",
}


def unit_in(text: str) -> int | None:
    """The 1000 of "per 1,000"."""
    text = folded(text)
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), None)
