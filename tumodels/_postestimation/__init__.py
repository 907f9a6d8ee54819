"""What follows from any fit: values of time, tests, predictions and plots."""
