"""Text files as editors and spreadsheets save them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path, PureWindowsPath

from ecotone.errors import InputError, suggest, warn
from ecotone.inputs.formats.stored import Tables

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "cp1255", "cp1256", "cp1252"]
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_DATA_FILE = re.compile(
    r'"[^"\n]*\.(?:msh|xdmf|xmf|geojson|json|shp|gpkg|zip|km[lz]|tiff?|asc|nc4?|[ct]sv|txt|xyz|xlsx)"',
    re.IGNORECASE,
)


def read_text(path: Path, key: str, most: int, encoding: str | None = None) -> str:
    """A file's text in any usual encoding, with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{key}: cannot read {path} ({error.strerror}); check the path") from None
    if len(data) > most:
        raise InputError(f"{key}: {path.name} is larger than {most:,} bytes; is it the right file?")
    return decoded(data, path, key, encoding)


def decoded(data: bytes, path: Path, key: str, encoding: str | None = None) -> str:
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise InputError(f"{key}: {path.name} is a document or an archive; save it as plain text")
    try:
        text = data.decode(
            encoding or _encoding(data, path), errors="strict" if encoding else "ecotone.stray"
        )
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{key}: cannot decode {path.name} ({error}); save it as UTF-8") from None
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub(r"\r*\n|\r", "\n", text)


def _encoding(data: bytes, path: Path) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    for name, half in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if half.count(0) > len(half) / 2:
            return name
    foreign = re.findall(r"[^\0-\x7f]", data.decode(errors="replace"))
    if not (broken := foreign.count("\ufffd")):
        return "utf-8"
    name = "utf-8" if 3 * broken < len(foreign) else "cp1252"
    # Western text has its accents one or two at a time; other scripts come in runs.
    if name == "cp1252" and re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){3}", data):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][^\r\n\"]*", data)[:200])
        if guess := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            name = guess.encoding
    warn(f"{path.name} is not UTF-8 and was read as {name}; check its accents, or save it as UTF-8")
    return name


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    """Bytes pasted into UTF-8 from a Western file. In any other encoding they are an error."""
    if not (isinstance(error, UnicodeDecodeError) and error.encoding == "utf-8"):
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("ecotone.stray", _stray_bytes)


def parse_toml(text: str, source: str) -> Tables:
    """TOML, with Windows paths and a word processor's quotes and dashes put right."""
    lines = [
        line if re.match(r"\s*title\b", line, re.I) else _DATA_FILE.sub(_forward_slashes, line)
        for line in text.split("\n")
    ]
    problems: list[str] = []
    for _ in range(300):
        try:
            data = tomllib.loads("\n".join(lines))
            break
        except tomllib.TOMLDecodeError as error:
            found = re.search(r"at line (\d+)", str(error))
            index = int(found[1]) - 1 if found else len(lines) - 1
            line = lines[index]
            lines[index] = _mended(line)
            if lines[index] == line:
                problems.append(f"{source}, line {index + 1}: {_diagnose(line, str(error))}")
                # Without this line, look for more; but only where it stands alone.
                if not re.fullmatch(r"\s*\w+\s*[=:][^\[\]]*", line) or '"""' in line:
                    raise InputError(*problems) from None
                lines[index] = ""
        except (RecursionError, ValueError):
            raise InputError(f"{source}: nested too deeply, or a number is too long") from None
    else:
        problems.append(f"{source}: too many lines are not TOML; save it from a plain text editor")
    if problems:
        raise InputError(*problems)
    return data


def _forward_slashes(path: re.Match[str]) -> str:
    return re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", path[0])


def _mended(line: str) -> str:
    line = line.translate(_TYPOGRAPHY)
    line = re.sub(r"(=\s*)(true|false)\b", lambda m: m[0].lower(), line, flags=re.I)
    return re.sub(r"(?<![\w.])\.(?=\d)", "0.", line)


def _diagnose(line: str, error: str) -> str:
    cause = re.sub(r" \(at .*", "", error)
    key, equals, value = (part.strip() for part in line.split("#")[0].partition("="))
    if re.search("overwrite|twice|Duplicate", cause):
        fix = "it is given twice; remove one"
    elif re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", value):
        fix = f"write {key} = {value.replace(',', '.')}"
    elif "\\" in value:
        fix = "write / for \\, or put the text in single quotes"
    elif equals and value and not re.search(r"""["'\[{]""", value):
        fix = f'text and formulas go in quotes: {key} = "{value[:60]}"'
    elif not key.isascii():
        fix = "put a name with accents in quotes"
    else:
        fix = 'lines look like [table], key = 1.5, key = "text" or key = [1, 2]'
    return f"cannot read '{line.strip()[:80]}' ({cause}); {fix}"


def find_file(name: str, folder: Path, key: str) -> Path:
    """The file that `name` means, whichever slashes, case and accents it was typed with."""
    path = folder / Path(name.strip().replace("\\", "/")).expanduser()
    try:
        if path.is_file():
            return path.absolute()
        found = Path(path.absolute().anchor)
        for part in path.absolute().parts[1:]:
            if not (found / part).exists():
                present = [entry.name for entry in found.iterdir()]
                alike = [entry for entry in present if _folded(entry) == _folded(part)]
                if len(alike) != 1:
                    hint = suggest(part, sorted(present)[:200]) if present else ""
                    if PureWindowsPath(name).drive or not hint.startswith("did"):
                        hint = "give its path relative to the scenario file"
                    raise InputError(f"{key}: there is no file {path}; {hint}")
                part = alike[0]
            found /= part
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{key}: cannot open {name[:200]!r}; check the path") from None
    if not found.is_file():
        raise InputError(f"{key}: {path} is not a file; name a file")
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
