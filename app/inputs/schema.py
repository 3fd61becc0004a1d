"""The keys of a scenario file and their types. Which keys a scenario needs is in `resolve`."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal, cast

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
    create_model,
)

from ecotone.errors import InputError
from ecotone.forms import MODELS, SCHEMES
from ecotone.forms.model import Key, Model, Term
from ecotone.forms.step import Scheme
from ecotone.inputs.plugins import chosen


def _formula(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("give one number, or a formula in quotes")
    if not -1e308 < cast(float, value) < 1e308:
        raise ValueError("give a finite number")
    return value


def _choice(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _short_for(key: str) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, Mapping) else {key: value}


Formula = Annotated[Any, PlainValidator(_formula), WithJsonSchema({"type": ["number", "string"]})]
Formulas = Annotated[
    list[Formula], BeforeValidator(_listed, json_schema_input_type=list[Formula] | Formula)
]
Choice = BeforeValidator(_choice)
ModelName = Annotated[
    Any,
    PlainValidator(partial(chosen, Model)),
    WithJsonSchema({"enum": list(MODELS), "type": "string"}),
]
SchemeName = Annotated[
    Any,
    PlainValidator(partial(chosen, Scheme)),
    WithJsonSchema({"enum": list(SCHEMES), "type": "string"}),
]
TermName = Annotated[Any, PlainValidator(partial(chosen, Term)), WithJsonSchema({"type": "string"})]
Repeat = Annotated[Any, WithJsonSchema({"type": ["boolean", "number", "string"]})]


def _key(description: str) -> Any:
    return Field(default=None, description=description)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class UncertainTable(Table):
    normal: Formulas = _key("[mean, sd]")
    lognormal: Formulas = _key("[median, sd of the log]")
    uniform: Formulas = _key("[low, high]")
    sample: list[Annotated[float, Field(strict=True, allow_inf_nan=False)]] = _key(
        "Equally likely values. A draw takes the same entry of every name's sample."
    )
    every: Formula = _key("Drawn anew after each interval of this length")
    correlation: Formula = _key("With every: between one interval's draw and the next")
    links: dict[str, Formula] = Field({}, alias="with", description="Correlations, by other name")


class ModelTable(Table):
    kind: ModelName = _key("Which reactions the species follow")


class DomainTable(Table):
    shape: Annotated[Literal["point", "interval", "rectangle", "box", "disc"], Choice] = _key(
        "A built-in habitat"
    )
    x: Formulas = _key("[low, high]; [0, 1] by default")
    y: Formulas = _key("[low, high]; [0, 1] by default")
    z: Formulas = _key("[low, high]; [0, 1] by default")
    cells: Formulas = _key("Cells along each axis")
    radius: Formula = _key("disc: its radius, about the origin")
    size: Formula = _key("disc or outline: the length of a cell's edge")
    refine: Formula = _key("Halve every edge this many times, on the ranks")
    periodic: Annotated[
        list[Annotated[Literal["x", "y", "z"], Choice]],
        BeforeValidator(_listed, json_schema_input_type=list[str] | str),
    ] = _key("interval, rectangle, box: the axes whose two sides are joined")
    file: str = _key("A mesh (.msh, .xdmf) or an outline (.geojson, .shp, .gpkg, .zip, .kml)")
    layer: str = _key("Which layer of the file")
    unit: Annotated[Literal["m", "km", "ft", "mi"], Choice] = _key("Unit of length of x and y")
    crs: str = _key("Coordinate system of the file, such as EPSG:32632, or 'none'")


class TimeTable(Table):
    start: Formula = _key("The first value of t, such as a year; or a date, from which t counts")
    unit: Annotated[Literal["second", "hour", "day", "week", "year"], Choice] = _key(
        "With dates: the unit of t and of all rates"
    )
    end: Formula = _key("The run goes to this time")
    step: Formula = _key("Length of a step; for adaptive, of the first")
    tolerance: Formula = _key("adaptive: relative error allowed per step; 1e-6 by default")
    longest_step: Formula = _key("adaptive: no step is longer")
    period: Formula = _key("Length of the cycle of seasons, for analysis")


class MethodTable(Table):
    scheme: SchemeName = _key("How time is stepped")
    degree: Formula = _key("Degree of the elements, 1 to 3")
    lumped: StrictBool = _key("Whether the mass is lumped, which needs degree 1")
    solver: Annotated[Literal["auto", "lu"], Choice] = _key(
        "lu: DOLFINx assembles the forms, and PETSc factors them"
    )
    initial: Annotated[Literal["interpolate", "project"], Choice] = _key(
        "project: the lumped L2 projection of the initial data"
    )
    start: Annotated[Literal["dbe", "extrapolated", "exact"], Choice] = _key(
        "How a scheme of several levels takes its first steps"
    )
    upwind: StrictBool = _key("Add the least diffusion that keeps strong drift from oscillating")
    petsc: dict[str, Any] = _key("PETSc's options, for all species or after one's name")


class BoundaryTable(Table):
    value: Formula = _key("The density on this side")
    flux: Formula = _key("Inflow per unit of boundary and time")
    loss: Formula = _key("Outflow per unit of boundary, time and density")
    outflow: StrictBool = _key("The drift carries the species out")


def _or_short(table: Any, key: str, short: Any) -> BeforeValidator:
    return BeforeValidator(_short_for(key), json_schema_input_type=table | short)


class QuotaTable(Table):
    amount: Formula = _key("Total catch per unit time")
    where: Formula = _key("Weight of the fishing at each place; 1 by default")


class SpeciesTable(Table):
    diffusion: Formulas = _key("Diffusion coefficient, or one per axis; may depend on densities")
    effort: Formula = _key("Harvest per capita and time")
    quota: Annotated[QuotaTable, _or_short(QuotaTable, "amount", float | str)] = _key(
        "Total catch per unit time, taken in proportion to density"
    )
    source: Formula = _key("Added forcing")
    initial: Formula = _key("Density at t = 0")
    exact: Formula = _key("Manufactured solution")
    velocity: Formulas = _key("Drift, one formula per axis")
    taxis: dict[str, Formula] = _key("Speed per unit gradient of a map, parameter or species")
    boundary: dict[str, BoundaryTable] = _key("Conditions by side; closed by default")
    terms: Annotated[
        list[TermName], BeforeValidator(_listed, json_schema_input_type=list[str] | str)
    ] = _key("Extra terms, from a plugin")


class DataTable(Table):
    column: str = _key("Column of values; by default, the one of this name")
    sheet: str = _key("Which sheet of a workbook")
    decimal: Literal[".", ","] = _key("Decimal mark, where the file leaves it open")
    encoding: str = _key("Code page, where the file is not Unicode")
    nodata: Literal[False] | float = _key("The number that marks a gap; false if none does")
    repeat: Repeat = _key("Repeat with this period, or with time.period if true")


class MapTable(DataTable):
    file: str = _key("GeoTIFF, ESRI ASCII grid, NetCDF, or scattered points")
    band: int = _key("GeoTIFF: which band, from 1")
    layer: str = _key("Points in a GIS file: which layer")
    crs: str = _key("Coordinate system, where the file has none")
    between: Annotated[Literal["linear", "nearest"], Choice] = _key("nearest suits classes")
    variable: str = _key("NetCDF: which variable")
    depth: Formula = _key("NetCDF: a depth, 'surface' or 'bottom'")
    level: int = _key("NetCDF: which level, from 1, in place of a depth")
    mask: Literal[False] | str = _key("NetCDF: the variable that marks land; false for none")
    axes: Annotated[Literal["compass", "grid"], Choice] = _key(
        "NetCDF: whether a current's components point east and north, or along the grid"
    )


class ObservationTable(Table):
    file: str = _key("CSV or .xlsx file; columns x, y, z or lon, lat place a row")
    column: str = _key("Column of values; by default, the one of this name")
    model: Formula = _key("What was observed: a formula, taken at each row's time and place")
    error: Annotated[Literal["normal", "lognormal", "poisson"], Choice] = _key(
        "How observations scatter about the model; normal by default"
    )
    sigma: Formula = _key("Their sd (lognormal: of the log), or its column; estimated by default")
    where: Formula = _key("A condition on time, place and columns: which rows count")
    span: Formula = _key("SPECIES_catch counts from a row's time for this long")
    time: str = _key("Column of times or dates; the first by default")
    dates: Annotated[Literal["dmy", "mdy", "ymd"], Choice] = _key("As in a table")
    sheet: str = _key("As in a table")
    decimal: Literal[".", ","] = _key("As in a table")
    encoding: str = _key("As in a table")
    nodata: Literal[False] | float = _key("As in a table")


class TimeSeriesTable(DataTable):
    file: str = _key("CSV or .xlsx file")
    time: str = _key("Column of times or dates; the first by default")
    dates: Annotated[Literal["dmy", "mdy", "ymd"], Choice] = _key(
        "Order of day, month and year, where the file leaves it open"
    )
    between: Annotated[Literal["linear", "constant"], Choice] = _key(
        "constant: a row holds until the next"
    )


class RegionTable(Table):
    file: str = _key("Polygons, in any file that an outline may be")
    layer: str = _key("Which layer of the file")
    polygon: list[Formulas] = _key("Corners [[x, y], ...] in the habitat's coordinates")
    group: str | int = _key("A group of cells in the mesh file")
    where: Formula = _key("A condition on x, y, z and maps")


class PointTable(Table):
    at: Formulas = _key("The habitat's coordinates")
    lon: Formula = _key("Longitude, degrees east")
    lat: Formula = _key("Latitude, degrees north")


class OutputTable(Table):
    series_every: Formula = _key("Model time between rows of series.csv")
    fields_every: Formula = _key("Model time between snapshots")
    fields_at: Formulas = _key("Further times of snapshots")
    checkpoint_seconds: Formula = _key("Wall-clock time between checkpoints; 60 by default")
    report: StrictBool = _key("false: no pictures")


class EventTable(Table):
    at: Formulas = _key("The times or dates at which it happens")
    every: Formula = _key("The time between repeats")
    first: Formula = _key("With every: the first time; the start plus every by default")
    take: dict[str, Formula] = _key("Density caught, by species; never more than there is")
    add: dict[str, Formula] = _key("Density released, by species")
    set: dict[str, Formula] = _key("New density, by species")


class ScenarioFile(Table):
    """An Ecotone scenario."""

    title: str = _key("Heads the report")
    model: ModelTable = ModelTable.model_construct()
    parameters: dict[str, Formula] = {}
    uncertain: dict[str, UncertainTable] = {}
    domain: DomainTable = DomainTable.model_construct()
    maps: dict[str, Annotated[MapTable, _or_short(MapTable, "file", str)]] = {}
    tables: dict[str, Annotated[TimeSeriesTable, _or_short(TimeSeriesTable, "file", str)]] = {}
    regions: dict[str, Annotated[RegionTable, _or_short(RegionTable, "file", str)]] = {}
    sides: dict[str, Formula] = {}
    points: dict[str, Annotated[PointTable, _or_short(PointTable, "at", Formulas)]] = {}
    time: TimeTable = TimeTable.model_construct()
    method: MethodTable = MethodTable.model_construct()
    species: dict[str, SpeciesTable] = {}
    events: dict[str, EventTable] = {}
    observations: dict[str, ObservationTable] = {}
    output: OutputTable = OutputTable.model_construct()


@cache
def file_schema(own: tuple[Model | Term, ...] = ()) -> type[ScenarioFile]:
    """With the keys of the built-in models, and of the user's `own` models and terms."""
    models = [*MODELS.values(), *(each for each in own if isinstance(each, Model))]
    terms = [each for each in own if isinstance(each, Term)]
    model = _with_keys(ModelTable, [(each.name, each.model_keys) for each in models])
    species = _with_keys(
        SpeciesTable,
        [(each.name, each.species_keys) for each in models]
        + [(each.name, each.keys) for each in terms],
    )
    return create_model(
        "ScenarioFile",
        __base__=ScenarioFile,
        __doc__=ScenarioFile.__doc__,
        model=(model, model.model_construct()),
        species=(dict[str, species], {}),  # type: ignore[valid-type]
    )


def _with_keys(table: type[Table], owners: Iterable[tuple[str, Mapping[str, Key]]]) -> type[Table]:
    """Where several owners have a key of one name, the last gives its type."""
    found: dict[str, tuple[Key, list[str]]] = {}
    for owner, keys in owners:
        for name, key in keys.items():
            word = name.lower()
            if word in table.model_fields or hasattr(table, word) or not word[:1].isalpha():
                raise InputError(f"{owner}: a key cannot be called '{name}'; rename it")
            sharing = found[word][1] if word in found else []
            found[word] = key, [*sharing, owner]
    fields: dict[str, Any] = {
        word: (_type_of(key), _key(f"{', '.join(sharing)}: {key.meaning}"))
        for word, (key, sharing) in found.items()
    }
    return create_model(table.__name__, __base__=table, **fields)


def _type_of(key: Key) -> Any:
    if key.choices:
        return Annotated[Literal[key.choices], Choice]
    return dict[str, Formula] if key.by_species else Formula


def json_schema() -> dict[str, Any]:
    def tidy(node: Any) -> Any:  # TOML has no null
        if isinstance(node, dict):
            return {key: tidy(value) for key, value in node.items() if key != "default"}
        return node

    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **tidy(file_schema().model_json_schema()),
        "required": ["model", "domain", "time", "species"],
    }
