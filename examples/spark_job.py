"""A Spark job that checks all of its rows, and finds a fault in one of every 500.

Needs the extra `spark` and Java 17. Run it with `python`, or on a cluster with `spark-submit`.
"""

import tempfile

from pyspark.sql import SparkSession
from pyspark.sql import functions as sql

from rks_monitor import Monitor


def trips(spark, n_rows, seed):
    """Made-up taxi trips, standing in for `spark.read.parquet(...)`."""
    km = spark.range(n_rows, numPartitions=2).select(sql.exp(sql.randn(seed) / 2 + 1).alias("km"))
    return km.withColumns(
        {
            "fare": 3 + 2 * km.km + sql.randn(seed + 10) / 2,
            "payment": sql.when(sql.rand(seed + 20) < 0.7, "card").otherwise("cash"),
        }
    )


def main(spark, store, n_rows=1_000_000):
    monitor = Monitor("trips", store=store)
    monitor.set_reference(trips(spark, n_rows, seed=100))

    today = trips(spark, n_rows, seed=200)
    in_cents = sql.when(sql.rand(300) < 0.002, today.fare * 100).otherwise(today.fare)
    report = monitor.check(today.withColumn("fare", in_cents), batch_id="today")
    print(report)
    return report


if __name__ == "__main__":
    with SparkSession.builder.getOrCreate() as session, tempfile.TemporaryDirectory() as folder:
        main(session, folder)
