"""The colours that a layer has until it is given its own."""

import math

from django.utils.translation import gettext_lazy as _

from terrain.pictures.colours import Stop, parse

DEFAULT_RAMP = "terrain"
RAMP_NAMES = {
    "terrain": _("Terrain: green, brown and white"),
    "spectral": _("Spectral: blue to red"),
    "earth": _("Earth: sand to brown"),
    "grey": _("Grey: black to white"),
}
# The breaks of China's land surveys, in degrees, and two more for mountains.
SLOPE_COLOURS = "0:#3a9a52; 2:#7fbf5f; 6:#c8df76; 15:#fde68a; 25:#f9a55a; 35:#e4573d; 45:#9e1a2f"

# By the share of the way from the lowest height to the highest.
_RAMPS = {
    "terrain": "0:#5f9e62; .15:#93bd75; .35:#dcd996; .55:#d9b173; .8:#a97f5e; 1:#f7f4f0",
    "spectral": "0:#3569b3; .25:#62bfad; .5:#f4f3a6; .75:#f59a53; 1:#c22e35",
    "earth": "0:#f6eccb; .5:#cfa162; 1:#6e4325",
    "grey": "0:#000000; 1:#ffffff",
}
_DEEP_SEA, _SHALLOW_SEA = (20, 55, 115, 255), (165, 210, 235, 255)
_LOWEST_LAND = -450


def stretched(ramp: str, low: float, high: float) -> tuple[Stop, ...]:
    """A ramp's colours, spread over a range of heights, at values that read well in a legend."""
    decimals = 2 - math.floor(math.log10(max(high - low, 1)))
    step = 10.0**-decimals
    low = round(math.floor(low / step) * step, decimals)
    high = max(math.ceil(high / step) * step, low + 1)
    sea: tuple[Stop, ...] = ()
    if ramp == DEFAULT_RAMP and low < _LOWEST_LAND and high > -_LOWEST_LAND:
        sea, low = (Stop(low, _DEEP_SEA), Stop(-1, _SHALLOW_SEA)), 0
    land = [
        Stop(round(low + at * (high - low), decimals), each) for at, each in parse(_RAMPS[ramp])
    ]
    return (*sea, *land)
