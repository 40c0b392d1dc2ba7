"""The steps of docs/viewer.md in OHIF."""

import json
from pathlib import Path

from playwright.sync_api import Page

from scripts.viewers.servers import site

# It takes the place of OHIF's own, whose data sources are on the internet.
_CONFIG = {
    "routerBasename": None,
    "extensions": [],
    "modes": [],
    "investigationalUseDialog": {"option": "never"},
    "strictZSpacingForVolumeViewport": False,
    "defaultDataSourceName": "orthanc",
    "dataSources": [
        {
            "namespace": "@ohif/extension-default.dataSourcesModule.dicomweb",
            "sourceName": "orthanc",
            "configuration": {
                "qidoRoot": "/dicom-web",
                "wadoRoot": "/dicom-web",
                "imageRendering": "wadors",
                "thumbnailRendering": "wadors",
                "enableStudyLazyLoad": True,
                "bulkDataURI": {"enabled": True},
            },
        }
    ],
}
_VIEWPORT = "services.cornerstoneViewportService.getCornerstoneViewport('default')"
_DOSE = "cornerstone.cache.getVolumes().find(volume => volume.metadata.Modality == 'RTDOSE')"
_OVERLAY_VALUES = f"""points => points.map(point => {{
    const index = cornerstone.utilities.transformWorldToIndex({_DOSE}.imageData, point);
    return {_DOSE}.voxelManager.getAtIJKPoint(index) ?? NaN;
}})"""
_SHOW = f"""point => {{
    {_VIEWPORT}.jumpToWorld(point);
    {_VIEWPORT}.render();
}}"""
_ON_SCREEN = f"""async ([column, row, frame]) => {{
    const viewport = {_VIEWPORT};
    await viewport.setImageIdIndex(frame);
    const point = viewport.getImageData().imageData.indexToWorld([column, row, 0]);
    const [x, y] = viewport.worldToCanvas(point), box = viewport.element.getBoundingClientRect();
    return [box.x + x, box.y + y];
}}"""
_PROBED = """() => cornerstoneTools.annotation.state.getAllAnnotations()
    .filter(annotation => annotation.metadata.toolName == 'Probe')
    .flatMap(annotation => Object.values(annotation.data.cachedStats))
    .find(entry => typeof entry.value == 'number')"""
_DRAWING_MS = 4000


def _add_layer(page: Page, kind: str, series: str) -> None:
    menu = page.get_by_test_id("viewport-data-overlay-menu-default")
    if not menu.is_visible():
        page.get_by_test_id("viewport-pane").hover()
        page.get_by_test_id("dataOverlayMenu-default-btn").click()
    menu.get_by_text(kind, exact=True).click()
    page.get_by_text(f"SELECT A {kind}").click()
    page.get_by_role("option").filter(has_text=series).first.click()
    page.wait_for_timeout(_DRAWING_MS)
    page.keyboard.press("Escape")


def _probe(page: Page, series: str, voxel: list[int]) -> float:
    """The probe reads the CT under an overlay, so the series is shown alone."""
    page.reload()
    page.wait_for_selector("canvas.cornerstone-canvas")
    page.get_by_test_id("study-browser-thumbnail-no-image").filter(has_text=series).dblclick()
    page.wait_for_timeout(_DRAWING_MS)
    page.get_by_test_id("MoreTools-split-button-secondary").click()
    page.get_by_text("Probe", exact=True).click()
    page.mouse.click(*page.evaluate(_ON_SCREEN, voxel))
    return float(page.wait_for_function(_PROBED).json_value()["value"])


def read_bed(
    page: Page,
    app: Path,
    study: str,
    structures: str,
    points_mm: list[list[float]],
    voxel: list[int],
    screenshot: Path,
) -> dict[str, list[float]]:
    """The overlay's values at the points, and the probe's in the voxel (column, row, frame).
    The screenshot is of the slice through the first point."""
    with site(app, {"/app-config.js": f"window.config = {json.dumps(_CONFIG)};"}) as origin:
        page.goto(f"{origin}/viewer?StudyInstanceUIDs={study}")
        page.get_by_text("Skip all").click()
        _add_layer(page, "Foreground", "BED")
        _add_layer(page, "Segmentation", structures)
        page.wait_for_function(f"{_DOSE}?.loadStatus.loaded")
        page.evaluate(_SHOW, points_mm[0])
        page.wait_for_timeout(_DRAWING_MS)
        page.screenshot(path=screenshot)
        shown = {"OHIF overlay": page.evaluate(_OVERLAY_VALUES, points_mm)}
        if not app.name.startswith("app@3.13."):  # whose probe gives no value on a dose
            shown["OHIF probe"] = [_probe(page, "BED", voxel)]
    return shown
