from tests.support.rasters import pixels, solid, write_raster


def test_a_published_sheet_is_drawn(publish, get, tmp_path):
    publish(write_raster(tmp_path / "a.tif", solid((200, 40, 10))))
    reply = get("default/layers/test/tiles/0/0/0.png")
    assert pixels(reply.content).shape == (256, 256, 4)
