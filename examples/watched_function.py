"""A scoring function that is called a few rows at a time, with its input and output watched."""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

from rks_monitor import Monitor

rows, target = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
training, new, training_target, _ = train_test_split(rows, target, test_size=200, random_state=0)
model = LinearRegression().fit(training, training_target)

monitor = Monitor("diabetes")
monitor.set_reference(training, predictions=model.predict(training))


@monitor.watch(on_alarm=lambda report: print(f"look at {report.top_column}"), min_rows=100)
def score(patients):
    return model.predict(patients)


new = new.reset_index(drop=True)
new.loc[100:, "s6"] /= 18  # halfway through, blood sugar starts to arrive in mmol/L
for start in range(0, len(new), 5):
    score(new[start : start + 5])
print(monitor.history()[["n_batch", "alarm", "top_column"]])
