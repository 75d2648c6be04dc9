"""What column names say about their columns. A name is matched by its words, in any case."""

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


def names_ids(name: str) -> bool:
    """Whether a column called `name` holds ids even where they look like numbers."""
    if not name or is_only(name, ID | NODE - {"u", "v"}):
        return True
    roles = (CLIENT | SITE) - {"area"}
    return name.casefold() in roles or words(name)[-1:] in (["id"], ["code"], ["name"])
