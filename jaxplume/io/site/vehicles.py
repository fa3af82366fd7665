"""Traffic by class of vehicle. Each class is read as roads of its own, from its own columns."""

from dataclasses import replace

from jaxplume.io.errors import InputError, spelled, warn
from jaxplume.io.text.columns import ReadOptions, listing, plain_name
from jaxplume.io.text.sheets import Sheet

_CLASSES = ("light", "heavy")
_BY_CLASS = ("traffic", "emission_factor", "height", "sigma_z0")
CLASS_COLUMNS = (*(f"{name}_{kind}" for name in _BY_CLASS for kind in _CLASSES), "heavy_share")


def by_class(sheet: Sheet, reading: ReadOptions, others: tuple[str, ...]) -> list[ReadOptions]:
    """How to read each class, or nothing unless both have an emission factor. `others` are all further columns."""
    headings = {plain_name(heading): heading for heading in sheet.headings}
    columns = {name: headings[name] for name in (*CLASS_COLUMNS, *others) if name in headings} | dict(reading.columns)
    given, where = {*columns, *reading.values}, sheet.where
    if not {"emission_factor_light", "emission_factor_heavy"} <= given or (
        "emission" in given and reading.traffic_per is None
    ):
        return []
    if reading.traffic_per is None:
        raise InputError(f"Say over what time traffic is counted: give {spelled('--traffic-per')} hour, day or year.")
    forms = [{"traffic_light", "traffic_heavy"}, {"traffic", "traffic_heavy"}, {"traffic", "heavy_share"}]
    # What the user names wins over what the file happens to have.
    named = {*reading.columns, *reading.values} & set().union(*forms)
    if (form := next((index for index, own in enumerate(forms) if named <= own <= given), None)) is None:
        cure = "Give only traffic_light and traffic_heavy, or traffic with either traffic_heavy or heavy_share."
        raise InputError(f"{where}: found no traffic by class. {cure} It has {listing(sheet.headings)}.")
    if "height2" in given and given & {"height_light", "height_heavy"}:
        raise InputError(
            f"{where}: height2 cannot tell the classes apart. Give each class its own rows, or one height."
        )
    found, used = [], set[str]()
    for kind in _CLASSES:
        names = {name: name for name in sorted(given - {*CLASS_COLUMNS, *_BY_CLASS, "emission"})}
        for name in _BY_CLASS:
            own = f"{name}_{kind}" if f"{name}_{kind}" in (forms[form] if name == "traffic" else given) else name
            if own not in given:
                cure = f"Give it as a column, or as one value by {spelled('--value', '`values`')}."
                raise InputError(f"{where}: the table lacks {name}_{kind}. {cure}")
            names[name] = own
        part = (None, "rest" if kind == "light" else None, kind)[form]
        names |= {} if part is None else {name: name for name in sorted(forms[form] - {"traffic"})}
        values = {name: reading.values[own] for name, own in names.items() if own in reading.values}
        values |= {} if "group" in given else {"group": kind}
        mapped = {name: columns[own] for name, own in names.items() if name not in values}
        used |= set(map(plain_name, mapped.values()))
        mapped = {
            name: own for name, own in mapped.items() if name not in others or name in (*reading.columns, *_BY_CLASS)
        }
        found.append(replace(reading, columns=mapped, values=values, vehicles=part))
    if not sheet.quiet and (unused := [own for name, own in headings.items() if own and name not in used]):
        warn(f"{where}: these columns are not used: {listing(unused)}.")
    return found
