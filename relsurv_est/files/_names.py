"""The usual names of a life table's columns."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from ..core._checks import listed

# Not dx and Lx: they are a life table's own arithmetic, and no counts to redraw.
_USUAL = {
    "age": "age ages agegroup agegrp ageband ageyears attainedage x",
    "year": "year years yr period calendaryear calendarperiod",
    "rate": "rate rates mx nmx hazard deathrate mortalityrate",
    "survival": "prob survprob survival survivalprobability px npx p surv",
    "death_probability": "qx nqx q deathprobability probabilityofdeath",
    "deaths": "deaths death ndeaths",
    "person_years": "personyears pyears pyrs py exposure exposures population pop",
}
NAMES = {role: names.split() for role, names in _USUAL.items()}
QUANTITIES = ("rate", "survival", "death_probability")
COUNTS = ("deaths", "person_years")
MORTALITY_ROLES = (*QUANTITIES, *COUNTS)
SEX = ("sex", "gender")
STRATA = (*SEX, "race", "ethnicity", "region", "area", "country", "state", "county", "dep", "deprivation")


def name_key(name: Hashable) -> str:
    """A name without its case, spaces and punctuation: ``_Age`` is ``age``, and ``m(x)`` is ``mx``."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def role_of(name: Hashable) -> str | None:
    return next((role for role, names in NAMES.items() if name_key(name) in names), None)


def find(frame: pd.DataFrame, role: str, taken: Iterable[Hashable] = ()) -> Hashable | None:
    """The one column with a usual name for this role, if there is any."""
    found = [name for name in frame.columns if role_of(name) == role and name not in taken]
    # R's write.csv and read.csv leave row numbers in a column named X.
    found = [name for name in found if name_key(name) != "x"] or found
    if len(found) > 1:
        raise ValueError(f"Any of {listed(found)} could be the {role} column. Choose one with {role}=.")
    return found[0] if found else None
