"""A registered model that carries its reference, and a wrapper that checks what it scores.

It writes mlflow.db and mlruns/ in the working directory, unless a tracking URI is set.
"""

import mlflow
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

from rks_mlflow import MonitoredModel, load_monitor, log_reference

rows, target = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
training, new, training_target, _ = train_test_split(rows, target, test_size=200, random_state=0)
model = LinearRegression().fit(training, training_target)

# The training job
predictions = model.predict(training)
signature = mlflow.models.infer_signature(training, predictions)
info = mlflow.sklearn.log_model(
    model, name="diabetes", signature=signature, pip_requirements=["scikit-learn"]
)
log_reference(info, training, predictions=predictions)  # first, since a registry may copy the model
version = mlflow.register_model(info.model_uri, "diabetes").version
mlflow.MlflowClient().set_registered_model_alias("diabetes", "champion", version)

# A scoring job, which knows only the alias
monitor = load_monitor("models:/diabetes@champion")
print(f"alarm: {monitor.check(new, predictions=model.predict(new)).alarm}")

# Or the model and its monitor in one
served = MonitoredModel(
    "models:/diabetes@champion", on_alarm=lambda report: print(f"look at {report.top_column}")
)
served.predict(None, new.assign(s6=new["s6"] / 18))  # blood sugar in mmol/L
