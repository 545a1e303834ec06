"""Whether a change matters to the model: replay, estimates of performance, and late labels."""
