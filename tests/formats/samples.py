"""Small inputs that the tests of formats and commands share."""

import msgspec

from tracker.messages import Bands, Estimate, Intervals, Origin, Vector
from tracker.models.ellipse import ellipse_of

COV = [[90.0, 70.0, 4.0, 3.0], [70.0, 95.0, 3.0, 4.0], [4.0, 3.0, 9.0, 1.0], [3.0, 4.0, 1.0, 9.0]]


def estimate(time=1_700_000_000.25, x=10.0, y=20.0, cov=COV, **changes):
    wide = {"x": (x - 9, x + 9), "y": (y - 8, y + 8), "vx": (1.0, 5.0), "vy": (2.0, 6.0)}
    whole = Estimate(
        v=1,
        track="default",
        time=time,
        final=True,
        engine="simcmc",
        reason="",
        state=Vector(x, y, 3.0, 4.0),
        origin=Origin(changes["lat"], changes["lon"]) if "lat" in changes else None,
        cov=cov,
        bands=Bands(**wide, speed=(4.0, 6.0), course_deg=(30.0, 40.0)),
        ellipse=ellipse_of(cov),
        speed=5.0,
        course_deg=36.87,
        mc_var=Vector(0.1, 0.2, 0.3, 0.4),
        mc_interval=Intervals(**wide),
        mc_method="fixed_lag",
        mc_lag=4,
        mc_families=0.0,
        particles=1000,
        ess=500.0,
        acceptance=0.0,
        log_likelihood=-3.5,
        levels=[],
        bearings=[],
        flags=[],
    )
    return msgspec.structs.replace(whole, **changes)
