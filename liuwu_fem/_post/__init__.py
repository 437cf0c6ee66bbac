"""What is made of a run's results: measures, figures and the report."""
