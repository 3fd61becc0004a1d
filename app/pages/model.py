"""The model of a stored scenario, as equations and tables. No data file is opened."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ecotone.forms import MODELS
from ecotone.forms.model import Key
from ecotone.forms.named import made_as
from ecotone.forms.reaction import Densities
from ecotone.formulas.parser import NAME
from ecotone.formulas.printing import Printer, Symbol
from ecotone.formulas.symbolic import placeholder
from ecotone.formulas.typesetting import Typesetter
from ecotone.inputs.formats.dates import ISO
from ecotone.inputs.reader import same_name
from ecotone.inputs.uncertain import SHAPES
from ecotone.pages.blocks import Block, Equation, Heading, Table

_LONGEST = 16  # characters of a formula that stands in its equation; a longer one gets a symbol
_MOST_SPECIES = 24  # 200 species can have 40,000 terms
_NAMED = ("species", "parameters", "uncertain", "maps", "tables", "regions")
_NOTATION = {
    ">[<": "A condition in square brackets is 1 where it holds, and 0 elsewhere.",
    ">total<": "total(f) is the integral of f over the habitat.",
    ">mean<": "mean(f) is the average of f over the habitat.",
    ">random<": "random is uniform between 0 and 1 at each place.",
    ">log<": "log is natural.",
}


def model_blocks(tables: Mapping[str, Any]) -> list[Block]:
    model = Model(tables)
    blocks = [*model.equations(), *model.start(), *model.sides(), *model.events()]
    parameters = list(model.parameters())
    shown = "".join(p for b in blocks + parameters if isinstance(b, Equation) for p in b.parts)
    if notes := [note for sign, note in _NOTATION.items() if sign in shown]:
        blocks.append(" ".join(notes))
    parts = {key: tables[key] for key in ("domain", "time", "method") if key in tables}
    for key in ("maps", "tables", "observations", "regions", "sides", "points"):
        parts |= {f"{key}.{name}": item for name, item in tables.get(key, {}).items()}
    return [
        *blocks,
        *[Heading("Parameters")] * bool(parameters),
        *parameters,
        Heading("Habitat, data and method"),
        Table([{"key": key, "given": _listed(item)} for key, item in parts.items()]),
    ]


def _listed(item: Any) -> str:
    if isinstance(item, Mapping):
        pairs = ((k, f"({_listed(v)})" if isinstance(v, Mapping) else v) for k, v in item.items())
        return "; ".join(f"{key}\u00a0=\u00a0{_listed(value)}" for key, value in pairs)
    if isinstance(item, list):
        return f"[{', '.join(map(_listed, item))}]"
    return Path(item).name if str(item).startswith("/") else _text(item)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def _shortened(item: Any) -> Any:
    """A fit writes every digit of its errors."""
    if isinstance(item, Mapping):
        return {key: _shortened(value) for key, value in item.items()}
    if isinstance(item, list):
        return list(map(_shortened, item))
    return float(f"{item:.6g}") if isinstance(item, float) else item


def _given(value: Any) -> bool:
    return value is not None and _text(value) != "0"


def _choice(word: str) -> str:
    return word.strip().lower().replace("_", "-")


def _words(item: Any) -> set[str]:
    """That stand in any formula."""
    if isinstance(item, Mapping | list):
        return set().union(*map(_words, item if isinstance(item, list) else item.values()))
    return set(re.findall(NAME, item)) if isinstance(item, str) else set()


class _PrinterWithoutLevels(Printer):
    def symbol(self, symbol: Symbol) -> str:
        return symbol.name


class Model:
    """Writes the equations in the formula language. The tests run what it writes."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        self.tables, self.keys = tables, tables["model"]
        self.species = dict(list(tables["species"].items())[:_MOST_SPECIES])
        self.mixed = _choice(tables["domain"].get("shape", "")) == "point"
        self.defined: dict[str, tuple[str, str]] = {}  # symbol: its formula and meaning
        self.unwritten: dict[str, str] = {}  # symbol: its meaning
        names = {name for key in _NAMED for name in tables.get(key, ())}
        self._taken, self._setter = names | _words(tables), Typesetter(names)

    def equation(self, left: str, value: Any, note: str = "", sign: str = "=") -> Equation:
        """`left` is a name, or MathML."""
        # A date is not a difference, so it passes through as a name.
        dates = {f"ʹdateʹ{k}ʹ": date[0] for k, date in enumerate(ISO.finditer(_text(value)))}
        names = iter(dates)
        parts = self._setter(ISO.sub(lambda _: next(names), _text(value)))
        parts = [re.sub(r"ʹdateʹ\d+ʹ", lambda name: dates.get(name[0], ""), p) for p in parts]
        left = left if left.startswith("<") else self._setter.symbol(left)
        return Equation([f'{left}<mo form="infix">{sign}</mo>', *parts], note)

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "ʹ"
        return name

    def short(self, value: Any, name: str, meaning: str) -> str:
        """The formula itself, or a symbol that is defined below the equations."""
        text = _text(value)
        if len(text) <= _LONGEST or re.fullmatch(r"-?[\w.]+(e[-+]\d+)?", text):
            return f"({text})"
        name = self.fresh(name)
        while self.defined.setdefault(name, (text, meaning)) != (text, meaning):
            name = self.fresh(f"{name}ʹ")
        return name

    def own(self, u: str, key: str, letter: str) -> str:
        return self.short(self.species[u][key], f"{letter}_{u}", f"{key} of {u}")

    def equations(self) -> Iterator[Block]:
        if len(self.species) < len(self.tables["species"]):
            yield f"For the first {len(self.species)} species; the scenario below has them all."
        d = '<mi mathvariant="normal">d</mi>' if self.mixed else "<mi>∂</mi>"
        for u in self.species:
            name = self._setter.symbol(u)
            gap = '<mspace width="0.17em"></mspace>' * bool(re.match(r"<mi>\w\w", name))
            rate = f"<mfrac><mrow>{d}{gap}{name}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
            yield self.equation(rate, " + ".join(self.movement(u) + self.local(u)) or "0")
        for name, (text, meaning) in self.defined.items():
            yield self.equation(name, text, meaning)
        for name, meaning in self.unwritten.items():
            yield f"{name} is {meaning}, from a plugin; `ecotone forms` prints it."
        if any(_given(own.get("quota")) for own in self.species.values()):
            yield "A quota never takes more than there is."

    def movement(self, u: str) -> list[str]:
        def each(key: str, letter: str) -> list[str]:
            values = own[key] if isinstance(own[key], list) else [own[key]]
            pairs = zip(values, ("_x", "_y", "_z") if values[1:] else [""], strict=False)
            return [self.short(v, f"{letter}_{u}{axis}", f"{key} of {u}") for v, axis in pairs]

        own = self.species[u]
        if self.mixed:
            return []
        spread = each("diffusion", "D")
        tensor = f"diag({', '.join(spread)})" if spread[1:] else spread[0]
        flux = [f"{tensor}*grad({u})"] * (tensor != "(0)")
        if _given(own.get("velocity")):
            drift = ", ".join(parts := each("velocity", "w"))
            flux.append(f"-{u}*vector({drift})" if parts[1:] else f"-{drift}*{u}")
        for cue, strength in own.get("taxis", {}).items():
            pull = self.short(strength, f"χ_{u}_{cue}", f"taxis of {u} along {cue}")
            flux.append(f"-{pull}*{u}*grad({cue})")
        return [f"div({' + '.join(flux)})"] * bool(flux)

    def local(self, u: str) -> list[str]:
        own = self.species[u]
        terms = [f"({reaction})"] if _given(reaction := self.reaction(u)) else []
        if extra := own.get("terms"):
            terms.append(self.from_plugin(f"G_{u}", f"the extra terms {_listed(extra)}"))
        if _given(own.get("effort")):
            terms.append(f"-{self.own(u, 'effort', 'E')}*{u}")
        if _given(quota := own.get("quota")):
            quota = quota if isinstance(quota, Mapping) else {"amount": quota}
            amount = _text(quota["amount"])
            if self._follows_stock(amount):
                amount = f"max(0, {amount})"
            amount = self.short(amount, f"Q_{u}", f"quota of {u}")
            if not self.mixed:
                where = self.short(quota.get("where", 1), f"q_{u}", f"where {u} is fished")
                stock = f"{where}*{u}".removeprefix("(1)*")
                amount += f"*({stock}/total({stock}))"
            terms.append(f"-{amount}")
        if _given(own.get("source")):
            terms.append(self.own(u, "source", "f"))
        elif "exact" in own and "source" not in own:
            terms.append(self.fresh(f"f_{u}"))
        return terms

    def _follows_stock(self, text: str) -> bool:
        parameters, words = self.tables.get("parameters", {}), _words(text)
        while more := _words([parameters.get(same_name(w, parameters)) for w in words]) - words:
            words |= more
        return any(same_name(word, self.tables["species"]) for word in words)

    def reaction(self, u: str) -> str:
        """As the model states it. A plugin's model is known only while that is loaded."""
        kind, own = _choice(self.keys["kind"]), self.species[u]
        if "reaction" in own:
            return _text(own["reaction"])
        known = [MODELS[kind]] if kind in MODELS else made_as("Model", kind)
        if len(known) != 1:
            return self.from_plugin(f"R_{u}", f"the reaction of {u} in the model {kind}")
        model, symbols = known[0], dict[Any, Symbol]()

        def symbol(text: str, level: str = "") -> Any:
            symbols[made := placeholder()] = Symbol(text, level)
            return made

        def values(table: Mapping[str, Any], declared: Mapping[str, Key], of: str) -> Any:
            def value(given: Any, letter: str, meaning: str) -> Any:
                return symbol(self.short(given, letter, meaning)) if _given(given) else 0

            found: dict[str, Any] = {}
            for word, key in declared.items():
                given = table.get(word.lower(), key.default)
                letter = (key.symbol or word) + f"_{of}" * bool(of)
                meaning = word + f" of {of}" * bool(of)
                if key.choices:
                    found[word] = next(c for c in key.choices if _choice(c) == _choice(given))
                elif key.by_species:
                    pairs = ((same_name(v, densities), item) for v, item in (given or {}).items())
                    found[word] = {
                        v: value(item, f"{letter}_{v}", f"{meaning} with {v}") for v, item in pairs
                    }
                else:
                    found[word] = value(given, letter, meaning)
            return found

        densities = Densities({name: symbol(name, "t") for name in self.tables["species"]})
        keys = values(self.keys, model.model_keys, ""), values(own, model.species_keys, u)
        reaction = model.reaction(u, densities, *keys)
        printer = _PrinterWithoutLevels(symbols)
        rates = [printer.expression(rate) for rate in (*reaction.rates, -reaction.harvest)]
        rate = " + ".join(filter(_given, rates))
        supplies = map(printer.expression, reaction.supplies)
        terms = filter(_given, [f"{u}*({rate})" if rate else "0", *supplies])
        return " + ".join(terms).replace(" + -", " - ") or "0"

    def from_plugin(self, name: str, meaning: str) -> str:
        self.unwritten[name := self.fresh(name)] = meaning
        return name

    def start(self) -> Iterator[Block]:
        exact = "The exact solution, which gives the sources f and the start unless they are shown:"
        for key, words in (("exact", exact), ("initial", "At the start:")):
            if given := {u: own[key] for u, own in self.species.items() if key in own}:
                yield words
                yield from (self.equation(u, value) for u, value in given.items())

    def sides(self) -> Iterator[Block]:
        if self.mixed:
            return
        shown = [each for u in self.species for each in self._conditions(u)]
        joined = self.tables["domain"].get("periodic")
        axes = " and ".join(joined if isinstance(joined, list) else [joined or ""])
        rest = "The exact solution holds on" if "exact" in next(iter(self.species.values())) else ""
        rest = f"{rest or 'Nothing crosses'} any {'other ' * bool(shown or axes)}side."
        if shown:
            yield "On the sides:"
            yield from shown
        covered = all(same_name("all", own.get("boundary", ())) for own in self.species.values())
        if text := f"The sides across {axes} are joined. " * bool(axes) + rest * (not covered):
            yield text

    def _conditions(self, u: str) -> Iterator[Equation]:
        sides = self.species[u].get("boundary", {})
        for side, given in sides.items():
            where = f"on the side {side}"
            if side.lower() == "all":
                where = "on every other side" if len(sides) > 1 else "on every side"
            if "value" in given:
                yield self.equation(u, given["value"], where)
                continue
            terms = [f"({_text(given.get('flux'))})"] * ("flux" in given)
            terms += [f"-({_text(given.get('loss'))})*{u}"] * ("loss" in given)
            if given.get("outflow"):
                w, n = self.fresh("w"), self.fresh("n")
                terms.append(f"-max(0, dot({w}, {n}))*{u}")
                where += f", where {w} is its drift and {n} points outwards"
            left = f"<mtext>inflow of&nbsp;</mtext>{self._setter.symbol(u)}"
            yield self.equation(left, " + ".join(terms) or 0, where)

    def events(self) -> Iterator[Block]:
        for name, event in self.tables.get("events", {}).items():
            when = _listed({key: event[key] for key in ("at", "every", "first") if key in event})
            yield f"At the event {name} ({when}), from the densities just before it:"
            yield from (self.equation(u, text, sign="←") for u, text in self.after(event).items())

    def after(self, event: Mapping[str, Any]) -> dict[str, str]:
        new: dict[str, str] = {}
        forms = {"take": "{0} - min(max(0, {1}), {0})", "add": "{0} + ({1})", "set": "{1}"}
        for action, form in forms.items():
            for word, value in event.get(action, {}).items():
                u = same_name(word, self.tables["species"]) or word
                new[u] = form.format(new.get(u, u), _text(value))
        return new

    def parameters(self) -> Iterator[Block]:
        uncertain = self.tables.get("uncertain", {})
        for name, value in self.tables.get("parameters", {}).items():
            if name not in uncertain:
                yield self.equation(name, value)
        for name, given in _shortened(uncertain).items():
            kind = next(kind for kind in SHAPES if kind in given)
            numbers = ", ".join(map(_text, [len(given[kind])] if kind == "sample" else given[kind]))
            rest = _listed({key: value for key, value in given.items() if key != kind})
            yield self.equation(name, f"{kind}({numbers})", rest, "∼")
        if uncertain:
            yield "An uncertain name takes its median, except in the draws of a risk."
