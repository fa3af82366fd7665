"""Traffic by class of vehicle. Each class is read as roads of its own, from its own columns."""

from dataclasses import replace

from jaxplume.io.errors import InputError, spelled, warn
from jaxplume.io.site.emissions import require_span
from jaxplume.io.text.columns import ReadOptions, listing, plain_name
from jaxplume.io.text.sheets import Sheet

_CLASSES = ("light", "heavy")
_BY_CLASS = ("traffic", "emission_factor", "height", "sigma_z0")
CLASS_COLUMNS = (*(f"{name}_{kind}" for name in _BY_CLASS for kind in _CLASSES), "heavy_share")
_FORMS = ({"traffic_light", "traffic_heavy"}, {"traffic", "traffic_heavy"}, {"traffic", "heavy_share"})


def by_class(sheet: Sheet, reading: ReadOptions, others: tuple[str, ...]) -> list[tuple[Sheet, ReadOptions]]:
    """A sheet and a reading for each class, if both have an emission factor. `others` are all further columns."""
    headings = dict(zip(sheet.names, sheet.headings, strict=True))
    columns = {name: headings[name] for name in (*CLASS_COLUMNS, *others) if name in headings} | dict(reading.columns)
    given = {*columns, *reading.values}
    has_factors = {"emission_factor_light", "emission_factor_heavy"} <= given
    if not has_factors or ("emission" in given and reading.traffic_per is None):
        return []
    form = _form_of_traffic(sheet, reading, given)
    if "height2" in given and given & {"height_light", "height_heavy"}:
        cure = "Give each class its own rows, or one height."
        raise InputError(f"{sheet.where}: height2 cannot tell the classes apart. {cure}")
    found = []
    used = set[str]()
    for kind in _CLASSES:
        names = _names_of_class(sheet, kind, form, given)
        values = {ours: reading.values[name] for ours, name in names.items() if name in reading.values}
        if "group" not in given:
            values["group"] = kind
        mapped = {ours: columns[name] for ours, name in names.items() if ours not in values}
        used.update(map(plain_name, mapped.values()))
        renamed = {*reading.columns, *_BY_CLASS}
        mapped = {ours: heading for ours, heading in mapped.items() if ours in renamed or ours not in others}
        # A value for one class replaces no column, since the other class may use that.
        hidden = {ours for ours in _BY_CLASS if names[ours] != ours} - {*map(plain_name, mapped.values())}
        shown = ["" if plain_name(heading) in hidden else heading for heading in sheet.headings]
        of_class = replace(reading, columns=mapped, values=values, vehicles=_part(kind, form))
        found.append((sheet._replace(headings=shown, quiet=True), of_class))
    unused = [heading for name, heading in headings.items() if heading and name not in used]
    if unused and not sheet.quiet:
        warn(f"{sheet.where}: these columns are not used: {listing(unused)}.")
    return found


def _form_of_traffic(sheet: Sheet, reading: ReadOptions, given: set[str]) -> set[str]:
    """The two columns that give the traffic. What the user names wins over what the file happens to have."""
    require_span(reading)
    named = {*reading.columns, *reading.values} & set().union(*_FORMS)
    for form in _FORMS:
        if named <= form <= given:
            return form
    cure = "Give only traffic_light and traffic_heavy, or traffic with either traffic_heavy or heavy_share."
    raise InputError(f"{sheet.where}: found no traffic by class. {cure} It has {listing(sheet.headings)}.")


def _names_of_class(sheet: Sheet, kind: str, form: set[str], given: set[str]) -> dict[str, str]:
    """For each column that one `kind` of vehicle needs, the `given` column or value that holds it."""
    names = {name: name for name in sorted(given - {*CLASS_COLUMNS, *_BY_CLASS, "emission"})}
    for name in _BY_CLASS:
        of_class = f"{name}_{kind}"
        names[name] = of_class if of_class in (form if name == "traffic" else given) else name
        if names[name] not in given:
            cure = f"Give it as a column, or as one value by {spelled('--value', '`values`')}."
            raise InputError(f"{sheet.where}: the table lacks {of_class}. {cure}")
    if _part(kind, form):
        names |= {name: name for name in form - {"traffic"}}
    return names


def _part(kind: str, form: set[str]) -> str | None:
    """Which part of all traffic a `kind` is, as `ReadOptions.vehicles` says it. None if it has a count of its own."""
    if f"traffic_{kind}" in form:
        return None
    return kind if "heavy_share" in form else "rest"
