"""A scikit-learn pipeline that refuses to predict on rows unlike those it was fitted on."""

from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rks_monitor import DriftError
from rks_sklearn import DriftCheck

rows, labels = load_wine(return_X_y=True, as_frame=True)
training, new, training_labels, _ = train_test_split(rows, labels, test_size=60, random_state=0)

check = DriftCheck(on_alarm="raise", min_rows=50)
pipeline = make_pipeline(check, StandardScaler(), LogisticRegression())
pipeline.fit(training, training_labels)

print(f"scored {len(pipeline.predict(new))} wines")
try:
    pipeline.predict(new.assign(alcohol=new["alcohol"] / 100))  # a fraction, not a percentage
except DriftError as error:
    print(f"refused, look at {error.report.top_column}")
