"""What stands beside a column's numbers: a unit as in 70.5 kg, or a currency as in USD 12.50."""

from __future__ import annotations

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.tables.cells import matches, quick_pattern

ANY_CURRENCY = "any currency"  # the unit of a column that has several

_PLAIN_SIGN = "[$€£¥₹₩₽]"
_AMOUNT = rf"[-+]?(?:{_PLAIN_SIGN} ?)?[0-9](?:[0-9., ]*[0-9])?"
_UNIT = r"(?:per |sq |cu |fl |/ ?)?(?:[\pL°‰][\pL°/²³.]{0,11}|[ck]?m[23]|ft[23])"
# Endings of which a column has several, and how each is put in plain notation.
_SCALES = {
    "K, M or B": {"[kK]": r"\1e3", "MM?|mn": r"\1e6", "Bn?|bn": r"\1e9", "T|tn": r"\1e12"},
    "bytes": {"B|bytes?": r"\1"} | {f"(?i:{c}B)": rf"\1e{3 * n}" for n, c in enumerate("KMGTP", 1)},
    "CR or DR": {r"(?i:cr)\.?": r"\1", r"(?i:dr|db)\.?": r"-\1"},
}
_ISO_4217 = (
    "AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP "
    "BYN BZD CAD CDF CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP "
    "GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS "
    "KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR "
    "MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON RSD RUB RWF "
    "SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS "
    "UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW ZWG"
)
_OTHER_CODES = "RMB NIS BTC ETH USDT USDC"
_NAMES = r"(?:[Kk]r|Rs|Rp|S?Fr|K[Ss]h|Bs|S/|руб|грн|лв)\.?|zł|Kč|Ft|lei|RM|TL|R|円|元|원"  # noqa: RUF001
_CODES = f"{_ISO_4217} {_OTHER_CODES}".replace(" ", "|")
_SIGN = r"[A-Z]{0,3} ?\p{Sc}[A-Z]{0,3}"
_CURRENCY = f"(?i:{_CODES})|{_NAMES}|{_SIGN}"
_GAP = "[ \t\u00a0\u202f]*"
_MINUS = "[-+(\u2212]?"
_DIGITS = "[0-9](?:[0-9.,' \u00a0\u202f\u2019]*[0-9])?"
_NO_CENTS = "[-\u2013]{1,2}"
_SUM = rf"{_MINUS}\p{{Sc}}?{_DIGITS}(?:-|[.,]{_NO_CENTS})?"
_BESIDE_CURRENCY = rf"^[-+(\u2212]|[-+(\u2212]?\d(?:.*\d)?(?:[.,]{_NO_CENTS})?"
_FEW_VALUES = 10  # such as 36 months and 60 months, which are better named as categories
_NEARLY_ALL = 0.95


def common_unit(text: pa.Array) -> str:
    """The currency or the unit that nearly all the numbers have; else ""."""
    if matches(text, r"[-+0-9.,]+").mean() >= _NEARLY_ALL:
        return ""
    return _common_currency(text) or _scale(text) or _common_suffix(text) or _common_prefix(text)


def without_unit(text: pa.Array, unit: str) -> pa.Array:
    """Cells with another unit stay as they are, and so are not numbers."""
    if not unit:
        return text
    if unit == ANY_CURRENCY:
        return _without_currency(text, _CURRENCY)
    if unit in _SCALES:
        for ending, plain in _SCALES[unit].items():
            text = pc.replace_substring_regex(text, _ending_in(ending), plain)
        return text
    if matches(pa.array([unit]), _CURRENCY)[0]:
        return _without_currency(text, rf"\Q{unit}\E")
    spelt = rf"\Q{unit[:-1]}\Es?" if len(unit) > 3 and unit.endswith("s") else rf"\Q{unit}\E"
    text = pc.replace_substring_regex(text, _ending_in(spelt), r"\1")
    return pc.replace_substring_regex(text, rf"^(-?){spelt}{_GAP}({_AMOUNT})$", r"\1\2")


def _ending_in(unit: str) -> str:
    return rf"^({_AMOUNT}){_GAP}(?:{unit})$"


def _scale(text: pa.Array) -> str:
    """As of 950, 1.2K and 3M. One ending on every number is a unit, and 4K beside 8K a category."""
    if len(text.unique()) <= _FEW_VALUES:
        return ""
    bare = matches(text, _AMOUNT).mean()
    for name, endings in _SCALES.items():
        shares = [matches(text, _ending_in(ending)).mean() for ending in endings]
        has_sign = name == "CR or DR"  # whose meaning is open if some amounts have neither
        fitting = sum(shares) + (0 if has_sign else bare)
        if fitting >= _NEARLY_ALL > bare and max(shares) < fitting:
            return name
    return ""


def _common_prefix(text: pa.Array) -> str:
    """A currency that is in no list here, as in Tk 12.50. The amounts must be plain about it."""
    money = r"(?P<whole>[0-9][0-9.,]*)[.,](?P<cents>[0-9]{2})"
    pattern = quick_pattern(rf"^-?(?P<unit>[\pL][\pL.]{{0,3}}:?){_GAP}{money}$", text)
    found = pc.extract_regex(text, pattern).drop_null()
    if len(found) < _NEARLY_ALL * len(text):
        return ""
    unit, *others = found.field("unit").unique().to_pylist()
    # Codes such as E11.65 have one width, and versions begin with a v.
    widths, cents = pc.binary_length(found.field("whole")).unique(), found.field("cents").unique()
    is_money = len(widths) > 1 and len(cents) > _FEW_VALUES and unit[0] not in "vV"
    return unit if is_money and not others else ""


def _common_suffix(text: pa.Array) -> str:
    pattern = quick_pattern(rf"^{_AMOUNT}{_GAP}(?P<unit>{_UNIT})$", text)
    found = pc.extract_regex(text, pattern).drop_null()
    counts = Counter(found.field("unit").to_pylist())
    if not counts or len(text.unique()) <= _FEW_VALUES:
        return ""
    unit = counts.most_common(1)[0][0]
    share = pc.not_equal(without_unit(text, unit), text).true_count / len(text)
    return unit if share >= _NEARLY_ALL else ""


def _common_currency(text: pa.Array) -> str:
    """Codes such as CAD1042 and PHP 7.4 begin alike, so amounts must look like money."""
    if matches(text, r"[-+(]? ?[$€£¥₹₩₽]? ?[-+0-9.,]+ ?[$€£¥₹₩₽%]?\)?").mean() > 1 - _NEARLY_ALL:
        return ""  # these need no unit to be read
    bare = _without_currency(text, _CURRENCY)
    priced = text.filter(pc.not_equal(bare, text))
    if len(priced) < _NEARLY_ALL * len(text):
        return ""
    has_cents = matches(bare, r".*[.,](?:[0-9]{2}|-)\)?").mean() > 0.5
    is_set_apart = matches(priced, r".*(?:[.,]|\p{Zs}).*").mean() > 0.5
    has_sign = matches(priced, r".*\p{Sc}.*").all()
    if not (has_sign or has_cents or (is_set_apart and len(text.unique()) > _FEW_VALUES)):
        return ""
    currencies = {re.sub(_BESIDE_CURRENCY, "", cell) for cell in priced.to_pylist()}
    currencies = {currency.strip("-+() \t\u00a0\u202f") for currency in currencies}
    one = currencies.pop()
    return one if not currencies and matches(pa.array([one]), _CURRENCY)[0] else ANY_CURRENCY


def _without_currency(text: pa.Array, currency: str) -> pa.Array:
    before = rf"^({_MINUS}) ?(?:{currency}){_GAP}({_SUM}\)?)$"
    after = rf"^({_SUM}\)?){_GAP}(?:{currency})(\)?)$"
    for pattern in (before, after):
        text = pc.replace_substring_regex(text, pattern, r"\1\2")
    return text
