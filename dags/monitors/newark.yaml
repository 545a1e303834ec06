name: newark
time_column: date
period: 1D
notify_on: incident
sinks:
  mlflow: {}
