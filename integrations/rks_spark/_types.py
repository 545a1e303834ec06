"""Spark's own types as ones that Arrow carries and that a check can test."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, types
from pyspark.sql.functions import when

# Applied in turn. An interval is cast to a count of its last unit, so first make that the month.
_CASTS: tuple[Mapping[type, types.DataType], ...] = (
    {
        types.VariantType: types.StringType(),  # JSON, or a single value's own text
        types.CalendarIntervalType: types.StringType(),  # months and days have no common unit
        types.YearMonthIntervalType: types.YearMonthIntervalType(),
    },
    {types.YearMonthIntervalType: types.IntegerType()},
)


def with_plain_types(table: DataFrame) -> DataFrame:
    return table.select([_plain(table[f.name], f.dataType).alias(f.name) for f in table.schema])


def _plain(column: Column, kind: types.DataType) -> Column:
    if type(kind).__name__ == "VectorUDT":
        from pyspark.ml.functions import vector_to_array

        return when(column.isNotNull(), vector_to_array(column))
    for casts in _CASTS:
        if (target := _replaced(kind, casts)) != kind:
            column, kind = column.cast(target), target
    return column


def _replaced(kind: types.DataType, casts: Mapping[type, types.DataType]) -> types.DataType:
    """At any depth."""
    if isinstance(kind, types.StructType):
        parts = [(field, _replaced(field.dataType, casts)) for field in kind]
        return types.StructType(
            [
                field if part == field.dataType else types.StructField(field.name, part)
                for field, part in parts
            ]
        )
    if isinstance(kind, types.ArrayType):
        element = _replaced(kind.elementType, casts)
        return kind if element == kind.elementType else types.ArrayType(element)
    if isinstance(kind, types.MapType):
        key, value = _replaced(kind.keyType, casts), _replaced(kind.valueType, casts)
        return kind if (key, value) == (kind.keyType, kind.valueType) else types.MapType(key, value)
    return casts.get(type(kind), kind)
