"""The steps of docs/viewer.md in NiiVue."""

from pathlib import Path

from playwright.sync_api import Page

from scripts.viewers.servers import site

_PAGE = """<!doctype html>
<body style="margin: 0; height: 100vh"><canvas id="view"></canvas>
<script src="/niivue.umd.js"></script>"""
_LOAD = """async () => {
    window.viewer = new niivue.Niivue({isRadiologicalConvention: true, crosshairWidth: 0.2});
    await viewer.attachTo('view');
    await viewer.loadVolumes([
        {url: '/ct.nii.gz', cal_min: -500, cal_max: 500},
        {url: '/bed.nii.gz', colormap: 'warm', opacity: 0.7},
        {url: '/target.nii.gz', colormap: 'blue', opacity: 0.3},
    ]);
    viewer.volumes[1].cal_min = viewer.volumes[1].global_max / 5;
    viewer.updateGLVolume();
}"""
# NiiVue's millimetres are RAS.
_VALUES = """points => points.map(([x, y, z]) => {
    let shown;
    viewer.onLocationChange = location => shown = location.values[1].value;
    viewer.scene.crosshairPos = viewer.mm2frac([-x, -y, z]);
    viewer.createOnLocationChange();
    return shown;
})"""


def read_bed(
    page: Page, app: Path, nifti: Path, target: Path, points_mm: list[list[float]], screenshot: Path
) -> list[float]:
    """What the crosshair reports at the points. The screenshot has it on the first."""
    files: dict[str, Path | str] = {"/view.html": _PAGE, "/target.nii.gz": target}
    files |= {f"/{name}": nifti / name for name in ("ct.nii.gz", "bed.nii.gz")}
    with site(app, files) as origin:
        page.goto(f"{origin}/view.html")
        page.evaluate(_LOAD)
        values: list[float] = page.evaluate(_VALUES, points_mm)
        page.evaluate(_VALUES, points_mm[:1])
        page.evaluate("viewer.drawScene()")
        page.screenshot(path=screenshot)
    return values
