"""What stands beside a column's numbers: a unit as in 70.5 kg, or a currency as in USD 12.50."""

from __future__ import annotations

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.tables.cells import matches, quick_pattern

ANY_CURRENCY = "any currency"  # the unit of a column that has several

_AMOUNT = r"[-+]?[0-9](?:[0-9., ]*[0-9])?"
_UNIT = r"[\pL°][\pL°/²³]{0,11}"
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
_GAP = "[ \u00a0\u202f]*"
_MINUS = "[-+(\u2212]?"
_DIGITS = "[0-9](?:[0-9.,' \u00a0\u202f\u2019]*[0-9])?"
_SUM = rf"{_MINUS}\p{{Sc}}?{_DIGITS}-?"
_FEW_VALUES = 10  # such as 36 months and 60 months, which are better named as categories
_NEARLY_ALL = 0.95


def common_unit(text: pa.Array) -> str:
    """The currency or the unit that nearly all the numbers have; else ""."""
    return _common_currency(text) or _common_suffix(text)


def without_unit(text: pa.Array, unit: str) -> pa.Array:
    """Cells with another unit stay as they are, and so are not numbers."""
    if not unit:
        return text
    if unit == ANY_CURRENCY:
        return _without_currency(text, _CURRENCY)
    if matches(pa.array([unit]), _CURRENCY)[0]:
        return _without_currency(text, rf"\Q{unit}\E")
    spelt = rf"\Q{unit[:-1]}\Es?" if len(unit) > 3 and unit.endswith("s") else rf"\Q{unit}\E"
    return pc.replace_substring_regex(text, rf"^({_AMOUNT}) ?{spelt}$", r"\1")


def _common_suffix(text: pa.Array) -> str:
    pattern = quick_pattern(rf"^{_AMOUNT} ?(?P<unit>{_UNIT})$", text)
    found = pc.extract_regex(text, pattern).drop_null()
    counts = Counter(found.field("unit").to_pylist())
    if not counts or len(text.unique()) <= _FEW_VALUES:
        return ""
    unit = counts.most_common(1)[0][0]
    share = pc.not_equal(without_unit(text, unit), text).true_count / len(text)
    return unit if share >= _NEARLY_ALL else ""


def _common_currency(text: pa.Array) -> str:
    """Codes such as CAD1042 and PHP 7.4 begin alike, so amounts must look like money."""
    if matches(text, r"[-+(]?[$€£¥₹₩₽]? ?[-+0-9.,]+ ?[$€£¥₹₩₽%]?\)?").mean() > 1 - _NEARLY_ALL:
        return ""  # these need no unit to be read
    bare = _without_currency(text, _CURRENCY)
    priced = text.filter(pc.not_equal(bare, text))
    if len(priced) < _NEARLY_ALL * len(text):
        return ""
    has_cents = matches(bare, r".*[.,][0-9]{2}\)?").mean() > 0.5
    is_set_apart = matches(priced, r".*(?:[.,]|\p{Zs}).*").mean() > 0.5
    has_sign = matches(priced, r".*\p{Sc}.*").all()
    if not (has_sign or has_cents or (is_set_apart and len(text.unique()) > _FEW_VALUES)):
        return ""
    currencies = {re.sub(r"^[-+(\u2212]|[-+(\u2212]?\d.*\d|\d", "", c) for c in priced.to_pylist()}
    currencies = {currency.strip("-+() \u00a0\u202f") for currency in currencies}
    one = currencies.pop()
    return one if not currencies and matches(pa.array([one]), _CURRENCY)[0] else ANY_CURRENCY


def _without_currency(text: pa.Array, currency: str) -> pa.Array:
    before = rf"^({_MINUS})(?:{currency}){_GAP}({_SUM}\)?)$"
    after = rf"^({_SUM}\)?){_GAP}(?:{currency})(\)?)$"
    for pattern in (before, after):
        text = pc.replace_substring_regex(text, pattern, r"\1\2")
    return text
