"""Drive the portal's viewer in a browser."""

import numpy as np

from tests.support.live import wait_for
from tests.support.rasters import pixels

_VIEWER = "(await import(document.querySelector('script[src$=\"viewer.js\"]').src)).viewer"


def with_view(page, body, argument=None):
    """Run JavaScript that has the open `view`, which may still be missing."""
    return page.evaluate(
        f"async (argument) => {{ const {{ view }} = {_VIEWER}; {body} }}", argument
    )


def settle(page):
    """Wait until the view has stopped loading for a few frames."""

    def is_settled():
        assert page.problems == []
        for _look in range(3):
            page.wait_for_timeout(150)
            if not with_view(page, "return Boolean(view?.isSettled)"):
                return False
        return page.is_hidden("#message")

    wait_for(is_settled, 300, "the preview")


def click_at(page, longitude, latitude, height=0):
    x, y = with_view(
        page,
        """const { x, y } = view.map
          ? view.map.project(argument.slice(0, 2))
          : view.scene.cartesianToCanvasCoordinates(Cesium.Cartesian3.fromDegrees(...argument));
        return [x, y];""",
        [longitude, latitude, height],
    )
    box = page.locator("#viewer").bounding_box()
    page.mouse.click(box["x"] + x, box["y"] + y)


def picture(page):
    return pixels(page.screenshot())[..., :3].astype(int)


def share_of_river(colours):
    """How much of a picture has the colour of the demo's river in spring."""
    return (np.abs(colours - (62, 122, 134)).max(-1) < 22).mean()


def properties(page):
    names, values = (page.locator(f"#identify {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))
