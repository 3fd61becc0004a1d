"""Dates as people type them."""

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime, timedelta

# By the start of the name in English, German, French, Spanish, Italian or Dutch.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mae mrt mrz", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott", "nov", "dec dez dic",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:t|[ ,]+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_SHAPE = re.compile(r"\w+([-/., ]+\w+){0,2}\.?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
ISO = re.compile(
    r"(?<![\w.])\d{4}-[01]\d-[0-3]\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?(?![\w.])"
)


def month_number(word: str) -> int | None:
    plain = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    starts = (tuple(names.split()) for names in _MONTHS)
    found = [number for number, each in enumerate(starts, start=1) if plain.startswith(each)]
    return found[0] if found and plain.rstrip(".").isalpha() and len(plain) <= 10 else None


def is_date(text: str) -> bool:
    return bool(parse_date(text) or parse_date(text, "mdy"))


def parse_date(text: str, order: str = "dmy", near: int = 2000) -> datetime | None:
    """`order` settles what the text leaves open. A year of two digits is the one nearest `near`.

    A month without a day stands for its first. A time with an offset is turned into UTC.
    """
    with suppress(ValueError, OverflowError):
        if len(text) >= 10 and not text.isdecimal():
            moment = datetime.fromisoformat(text)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    clock = _CLOCK.search(text := text.casefold())
    day = _WEEKDAY.sub("", text[: clock.start() if clock else None])
    if not _SHAPE.fullmatch(day) or re.fullmatch(r"[\d ]+[.,]?\d*(e[-+]?\d+)?", day):
        return None
    fields = _fields(re.findall(r"[^\W\d]{3,}|\d+", day), order)
    if fields is None or len(fields["y"]) not in (2, 4):
        return None
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 100 * round((near - year) / 100)
    try:
        moment = datetime(year, int(fields["m"]), int(fields.get("d", 1)))
        return moment + _since_midnight(clock) if clock else moment
    except (ValueError, OverflowError):
        return None


def _since_midnight(clock: re.Match[str]) -> timedelta:
    hour, minute, second, ahead, odd = (float(clock[k] or 0) for k in (1, 2, 3, 6, 7))
    if hour > 24 or minute > 59:
        raise ValueError
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    offset = timedelta(hours=ahead, minutes=odd) * (-1 if clock[5] == "-" else 1)
    return timedelta(hours=hour, minutes=minute, seconds=second) - offset


def _fields(words: list[str], order: str) -> dict[str, str] | None:
    numbers = [word for word in words if word.isdecimal()]
    if not 2 <= len(words) <= 3 or len(numbers) < len(words) - 1:
        return None
    order = "ymd" if len(numbers[0]) == 4 else order
    if len(numbers) < len(words):
        month = month_number(next(word for word in words if not word.isdecimal()))
        rest = "y" if len(numbers) == 1 else order.replace("m", "")
        return dict(zip(rest, numbers, strict=True)) | {"m": str(month)} if month else None
    if len(words) == 2 and max(map(len, words)) < 4:
        return None
    return dict(zip(order if len(words) == 3 else order.replace("d", ""), words, strict=True))
