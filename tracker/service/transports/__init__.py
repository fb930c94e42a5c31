"""How bearings come in and estimates go out. `schemes.py` lists the transports."""
