name: delay-model
time_column: date
period: 1D
sinks:
  mlflow: {}
