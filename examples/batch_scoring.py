"""A batch-scoring job that asks a monitor before it scores, and logs each check to MLflow.

It writes monitors/, mlflow.db and mlruns/ in the working directory.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from rks_mlflow import MlflowSink
from rks_monitor import Monitor

rows, labels = load_breast_cancer(return_X_y=True, as_frame=True)
training, new, training_labels, _ = train_test_split(rows, labels, test_size=0.4, random_state=0)
model = RandomForestClassifier(30, random_state=0).fit(training, training_labels)

monitor = Monitor("biopsies", store="monitors", sinks=[MlflowSink()])
monitor.set_reference(training)

batches = {
    "monday": new[:114],
    "tuesday": new[114:].assign(**{"mean radius": new["mean radius"] * 2}),  # now a diameter
}
for day, batch in batches.items():
    report = monitor.check(batch, batch_id=day)
    if report.alarm:
        print(f"{day}: held back, look at {report.top_column}\n{report}")
    else:
        print(f"{day}: scored {len(model.predict(batch))} rows")
