"""Learn the sensors' errors and the scene from the bearings alone, so that no config is needed.

Nothing here sees a particle or draws a random number. What is learned therefore has no Monte Carlo error, and
is the same live as in a replay. `learner` is the way in. Its constants were chosen on `sim.strangers`.
"""
