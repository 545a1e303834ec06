name: flights
time_column: date
period: 1D
sinks:
  mlflow: {}
  webhook: {format: slack}
