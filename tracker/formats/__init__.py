"""Files in (`read`) and out (`write`), and the messages of chart plotters and TAK."""
