"""The model of a stored scenario, as equations and tables. No data file is opened."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ecotone.formulas.typesetting import symbol, typeset
from ecotone.inputs.formats.dates import ISO
from ecotone.inputs.reader import same_name
from ecotone.pages.blocks import Block, Equation, Heading, Table

_LONGEST = 16  # characters of a formula that stands in its equation; a longer one gets a symbol
_PLAIN = r"[\w.]+"


def model_blocks(tables: Mapping[str, Any]) -> Iterator[Block]:
    model = Model(tables)
    yield Heading("The model")
    for name in tables["species"]:
        d = '<mi mathvariant="normal">d</mi>' if model.mixed else "<mi>∂</mi>"
        rate = f"<mfrac><mrow>{d}{symbol(name)}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
        yield _equation(rate, model.change(name))
    for name, (text, key) in model.defined.items():
        yield _equation(symbol(name), text, key)
    yield from model.conditions()
    if not model.mixed:
        yield "Nothing crosses a side that has no condition here."
    for event, table in tables.get("events", {}).items():
        when = _listed({key: table[key] for key in ("at", "every", "first") if key in table})
        for action, form in (("take", "{} - {}"), ("add", "{} + {}"), ("set", "{1}")):
            for name, text in table.get(action, {}).items():
                after = form.format(name, f"({text})")
                yield _equation(symbol(name), after, f"event {event}: {when}", "←")
    if tables.get("parameters"):
        yield Heading("Parameters")
        yield from (_equation(symbol(n), text) for n, text in tables["parameters"].items())
    yield Heading("Habitat, data and method")
    single = ("domain", "time", "method")
    named = ("maps", "tables", "regions", "sides", "points", "observations", "uncertain")
    parts = {key: tables[key] for key in single if key in tables}
    parts |= {f"{key}.{n}": item for key in named for n, item in tables.get(key, {}).items()}
    yield Table([{"key": key, "given": _listed(item)} for key, item in parts.items()])


def _listed(item: Any) -> str:
    if isinstance(item, Mapping):
        return "; ".join(f"{key} = {_listed(value)}" for key, value in item.items())
    return Path(item).name if isinstance(item, str) and item.startswith("/") else str(item)


def _equation(left: str, text: Any, note: str = "", sign: str = "=") -> Equation:
    # A date is not a difference, so it passes through as a name.
    spelt = {f"ʹdateʹ{k}ʹ": date[0] for k, date in enumerate(ISO.finditer(str(text)))}
    names = iter(spelt)
    terms = typeset(ISO.sub(lambda _: next(names), str(text)))
    terms = [re.sub(r"ʹdateʹ\d+ʹ", lambda name: spelt.get(name[0], ""), term) for term in terms]
    return Equation([f'{left}<mo form="infix">{sign}</mo>', *terms], note)


def _sum(terms: list[str]) -> str:
    """Each term begins with its sign."""
    return " ".join(terms).removeprefix("+ ") or "0"


class Model:
    """Writes `ecotone.forms` in the formula language. The tests run what it writes."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        self.tables, self.keys = tables, tables["model"]
        self.mixed = _choice(tables["domain"].get("shape", "")) == "point"
        self.defined: dict[str, tuple[str, str]] = {}  # symbol: its formula and key

    def short(self, value: Any, name: str, key: str) -> str:
        """The formula itself, or a symbol that is defined below the equations."""
        text = str(value).strip()
        if re.fullmatch(_PLAIN, text):
            return text
        if len(text) <= _LONGEST:
            return f"({text})"
        while re.search(rf"\b{name}\b", str(self.tables)):
            name += "ʹ"
        self.defined[name] = text, key
        return name

    def own(self, name: str, key: str, letter: str) -> str:
        return self.short(self.tables["species"][name][key], f"{letter}_{name}", f"{key} of {name}")

    def change(self, u: str) -> str:
        own = self.tables["species"][u]
        terms = [] if self.mixed else self.movement(u, own)
        if (reaction := self.reaction(u, own).strip()) != "0":
            loose = re.search(r"[<>=≤≥≠]|\b(and|or|not)\b", reaction, re.IGNORECASE)
            sign = "" if reaction[0] in "+-−" and not loose else "+ "
            terms.append(sign + (f"({reaction})" if loose else reaction))
        if own.get("effort"):
            terms.append(f"- {self.own(u, 'effort', 'E')}*{u}")
        if quota := own.get("quota"):
            quota = quota if isinstance(quota, Mapping) else {"amount": quota}
            amount = self.short(quota["amount"], f"Q_{u}", f"quota of {u}")
            where = self.short(quota.get("where", 1), f"q_{u}", f"where {u} is fished")
            stock = f"{where}*{u}".removeprefix("1*")
            terms.append(f"- {amount}" + f"*({stock}/total({stock}))" * (not self.mixed))
        if own.get("source"):
            terms.append(f"+ {self.own(u, 'source', 'f')}")
        elif "exact" in own and "source" not in own:
            terms.append(f"+ f_{u}")
        return _sum(terms)

    def movement(self, u: str, own: Mapping[str, Any]) -> list[str]:
        def each(key: str, letter: str) -> list[str]:
            values = own[key] if isinstance(own[key], list) else [own[key]]
            axes = "xyz" if values[1:] else [""]
            pairs = zip(values, axes, strict=False)
            return [self.short(v, f"{letter}_{u}{axis}", f"{key} of {u}") for v, axis in pairs]

        first, *others = each("diffusion", "D")
        spread = f"diag({', '.join([first, *others])})" if others else first
        flux = [f"+ {spread}*grad({u})".replace("+ 1*", "+ ")] * (spread not in ("0", "0.0"))
        if own.get("velocity"):
            drift = ", ".join(parts := each("velocity", "w"))
            flux.append(f"- {u}*vector({drift})" if parts[1:] else f"- {drift}*{u}")
        for cue, strength in own.get("taxis", {}).items():
            pull = self.short(strength, f"χ_{u}_{cue}", f"taxis of {u} along {cue}")
            flux.append(f"- {pull}*{u}*grad({cue})")
        return [f"+ div({_sum(flux)})"] * bool(flux)

    def reaction(self, u: str, own: Mapping[str, Any]) -> str:
        kind, names = _choice(self.keys["kind"]), list(self.tables["species"])
        if kind == "custom":
            return str(own["reaction"])
        if kind == "competition":
            capacity = self.short(self.keys["capacity"], "K", "capacity")
            harvest = f" - {self.own(u, 'harvesting', 'μ')}" if own.get("harvesting") else ""
            return f"{self.own(u, 'growth', 'r')}*{u}*(1{harvest} - ({'+'.join(names)})/{capacity})"
        if kind == "lotka-volterra":
            rates = [f"+ {self.own(u, 'growth', 'a')}"]
            for word, value in own.get("interaction", {}).items():
                v, gain = same_name(word, names), not isinstance(value, str) and value < 0
                b = self.short(-value if gain else value, f"b_{u}_{v}", f"effect of {v} on {u}")
                rates.append(f"{'-+'[gain]} {b}*{v}".replace(" 1*", " ", b == "1"))
            return f"{u}*({_sum(rates)})"
        alpha, beta, gamma = (self.short(self.keys[k], k, k) for k in ("alpha", "beta", "gamma"))
        eaten, gained, lost = f"(prey/(prey + {alpha}))", beta, gamma
        if _choice(self.keys.get("response", "")) == "ivlev":
            eaten, gained, lost = f"(1 - exp(-{gamma}*prey))", f"{alpha}*{beta}", beta
        if u == "prey":
            return f"prey*(1 - prey) - predator*{eaten}"
        return f"{gained}*predator*{eaten} - {lost}*predator"

    def conditions(self) -> Iterator[Equation]:
        for u, own in self.tables["species"].items():
            if "exact" in own:
                note = "the exact solution, which gives the source, start and sides unless shown"
                yield _equation(symbol(u), own["exact"], note)
            if "initial" in own:
                yield _equation(symbol(u), own["initial"], "at the start")
            for side, given in own.get("boundary", {}).items():
                where = "on every side" if side.lower() == "all" else f"on the side {side}"
                if "value" in given:
                    yield _equation(symbol(u), given["value"], where)
                    continue
                terms = [f"+ ({given.get('flux')})"] * ("flux" in given)
                terms += [f"- ({given.get('loss')})*{u}"] * ("loss" in given)
                where += ", less what the drift carries out" * given.get("outflow", False)
                yield _equation(f"<mtext>inflow of&nbsp;</mtext>{symbol(u)}", _sum(terms), where)


def _choice(word: str) -> str:
    return word.strip().lower().replace("_", "-")
