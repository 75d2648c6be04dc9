"""What column names say about their columns. A name is matched by its words, in any case.

Results saved in format 1 were read with the first group of words, so it must not change.
"""

import re


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


LATITUDE = _set("lat latitude")
LONGITUDE = _set("lon long lng longitude")
ID = _set("id ids objectid fid geoid uid name names label code index key zip postcode unnamed")
CLIENT = _set("client clients customer customers patient zone tract area")
SITE = _set("site sites facility facilities store depot warehouse hospital candidate center centre")
NODE = _set("node nodes vertex u v source target src dst")
END = _set("from to origin destination start end")
DISTANCE = _set("distance dist length cost time duration minutes seconds hours km miles meters")
WEIGHT = _set("weight weights demand population pop")
FEATURE = _set("x f v pc dim feature feat coord component embedding")
SUMMARY = _set("total totals sum subtotal average mean summe gesamt totale")

TRAVELLER = CLIENT | _set(
    "student pupil child resident household home person employee member user consumer block "
    "village neighborhood neighbourhood incident kunde cliente"
)
SERVICE = SITE | _set(
    "school clinic station shelter office plant hub shop branch pharmacy library provider "
    "supplier standort filiale lager tienda magasin"
)
TAIL = _set("from origin orig start source src u tail input von origen origine")
HEAD = _set("to destination dest end target dst v head near nach destino ziel")
MEASURE = DISTANCE | _set(
    "kilometers kilometres metres mile mi feet min mins minute sec secs second hour impedance "
    "entfernung distanz strecke fahrzeit dauer zeit minuten distancia distância distanza tiempo "
    "tempo minutos durée duree temps afstand reistijd"
)
MOMENT = _set("departure depart arrival arrive start end date timestamp")
RANK = _set("rank order sequence seq rang objectid oid fid")
CLASS = _set("class label species type kind category group cluster target state region country")
NAME = _set("id name names city town place village county municipality ort stadt nom nombre ville")
CAPACITY = _set(
    "capacity capacities cap supply seats beds kapazität capacidad capacité capacidade capacità"
)
OPENING_COST = _set(
    "cost costs rent price fee opening setup capex opex kosten fixkosten miete coste costo coût"
)
ROAD_FACT = _set("speed maxspeed kph mph lanes width layer osmid")
SITE_FACT = _set(
    "size load staff employees investment throughput budget volume storage space limit open "
    "existing status rating score priority"
)
STATISTIC = SUMMARY | _set(
    "min max minimum maximum median avg std stdev stddev sd deviation variance var count range "
    "percentile quartile all overall mittelwert durchschnitt promedio moyenne suma somme итого"
)
QUALIFIER = _set(
    "grand column weighted standard dev of per the site sites facility fixed set up open build "
    "building construction operating running annual yearly monthly daily year month day max "
    "maximum total unit units in k usd eur gbp fixe fijo"
)

_QUANTITY = re.compile(
    r"pop(?!ular)|people|persons|resid|household|inhab|habitant|einwohner|inwoner|bevölk|poblaci"
    r"|demand|dwelling|housing|^[ah]u\d|^a(land|water)|area|acres|hectare|sq_?(km|mi)|fläche"
    r"|superficie|fips|fp\d*$|postal|plz|insee|count$"
)
_OWNERS = "|".join(sorted(CLIENT | SITE | END | {"node", "source", "target"}))
_COMPOUND = re.compile(rf"({_OWNERS})(id|name|code)|(.{{3,}})(distance|time|latitude|longitude)")


def words(name: str) -> list[str]:
    """The words of `name`: `DestinationName`, `destination_name` and `DESTINATIONNAME` agree."""
    found: list[str] = []
    for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()):
        compound = _COMPOUND.fullmatch(word)
        found.extend(filter(None, compound.groups()) if compound else [word])
    return found


def says(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether one of the words of `name` is in `vocabulary`."""
    return not vocabulary.isdisjoint(words(name))


def is_only(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether `name` has words, and all are in `vocabulary`."""
    return bool(words(name)) and vocabulary.issuperset(words(name))


def is_summary(cell: str) -> bool:
    """Whether `cell` labels a row or column of totals."""
    return is_only(cell, SUMMARY | {"grand"})


def names_quantity(name: str) -> bool:
    """Whether a column called `name` holds what maps come with: counts, areas or codes."""
    return _QUANTITY.search(name.casefold()) is not None


def labels_row(cell: str, vocabulary: frozenset[str]) -> bool:
    """Whether `cell` is one of `vocabulary`, with no more than qualifiers and a bracketed unit."""
    label = re.sub(r"[(\[].*", "", cell)
    plain = not any(map(str.isdigit, label))
    return plain and says(label, vocabulary) and is_only(label, vocabulary | QUALIFIER)


def names_ids(name: str) -> bool:
    """Whether a column called `name` holds ids even where they look like numbers."""
    if not name or is_only(name, ID | NODE - {"u", "v"}):
        return True
    roles = (CLIENT | SITE) - {"area"}
    return name.casefold() in roles or words(name)[-1:] in (["id"], ["code"], ["name"])
