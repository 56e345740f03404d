import requests

from tests.catalog.changes.test_comparison import san_francisco
from tests.support.browser import open_page, sign_in
from tests.support.live import wait_for
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import RED, colour_of, tile_path


def test_a_mistaken_replacement_is_confirmed_corrected_and_rolled_back(site, tmp_path):
    imagery = write_raster(tmp_path / "武汉影像.tif", solid(RED))
    site.run("publish", imagery, "--name", "test", "--public")
    site.serve()
    layer = f"{site.url}/admin/catalog/layer/1/change/"
    with open_page(locale="zh-CN", width=1280) as page:
        sign_in(page, site)
        page.goto(layer)
        page.click(".object-tools a[href*=replace]")
        page.set_input_files("#id_files", san_francisco(tmp_path))
        page.click("[name=next]")
        page.wait_for_selector("#id_service_types")
        page.click("[name=next]")
        page.click("[name=publish]")
        page.wait_for_selector(".confirmation .errorlist")
        assert page.locator("tr.mismatch").count() == 3
        page.screenshot(path=tmp_path / "1-comparison.png", full_page=True)
        page.check("#id_confirm")
        page.click("[name=publish]")
        page.wait_for_selector(".copy")

        page.goto(layer)
        page.click(".object-tools a[href*=correct]")
        page.select_option("#id_data_type", "005")
        page.screenshot(path=tmp_path / "2-correction.png", full_page=True)
        page.click("[name=correct]")
        page.wait_for_selector(".comparison")

        page.goto(layer)
        page.locator("#changes summary").first.click()
        page.screenshot(path=tmp_path / "3-history.png", full_page=True)
        page.click("[name=discard]")
        page.wait_for_selector(".messagelist .success")
        page.click("[name=rollback]")
        page.wait_for_selector("text=已恢复为之前的数据（武汉影像.tif）")
        assert page.locator("#changes .badge").all_inner_texts() == ["回滚", "更正", "替换"]
    wait_for(lambda: colour_of(requests.get(f"{site.services}/{tile_path()}")) == RED, 3)
