"""What sensors report. Each kind of measurement has one module, and `kinds` joins them to the step."""
