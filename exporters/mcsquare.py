"""MCsquare's input files. It finds values by their headings, which must be as they are here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.base_data import AIR_STOPPING_POWER
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.dose.kernels import Layer
from dicom_bridge.dose.medium import Medium
from dicom_bridge.simulation.source import BeamModel, Optics, Shifter, SpotMap

# MCsquare has one row for each nominal energy, which it uses only to find the row. A machine may
# have several foci at one energy, so the rows are labelled with whole numbers instead.
_FIRST_LABEL = 100
_PROTONS_PER_UNIT = 1e6
_HU_PER_DENSITY = 1000.0
# MCsquare's sampling divides by the covariance of position and angle.
_LEAST_DIVERGENCE, _LEAST_CORRELATION = 2e-4, 0.01
# MCsquare rejects a range shifter's distance if it is negative, and takes 400 mm instead.
_LEAST_SHIFTER_DISTANCE_MM = 1.0


def _optics(optics: Optics) -> tuple[float, float, float]:
    correlation = np.copysign(max(abs(optics.correlation), _LEAST_CORRELATION), optics.correlation)
    return optics.sigma_mm, max(optics.divergence, _LEAST_DIVERGENCE), correlation


def _beam_model(model: BeamModel, shifters: Sequence[Shifter]) -> Iterator[str]:
    yield "--UPenn beam model (double gaussian)--\n"
    places = zip(("Nozzle exit", "SMX", "SMY"), (model.nozzle_mm, *model.magnets_mm), strict=True)
    yield from (f"{name} to Isocenter distance\n{mm:.3f}\n" for name, mm in places)
    for number, shifter in enumerate(shifters):
        yield f"Range Shifter parameters\nRS_ID = RS{number}\nRS_type = binary"
        yield f"RS_material = {shifter.material}\nRS_density = {shifter.density:.4f}"
        yield f"RS_WET = {shifter.thickness_mm:.3f}\n"
    rows = list(model.phase_spaces.values())
    yield f"Beam parameters\n{len(rows) + 1} energies\n\nColumns"
    for label, row in enumerate([*rows, rows[-1]], _FIRST_LABEL):  # it needs two rows or more
        values = [label, row.mean_mev, 100 * row.spread_mev / label, _PROTONS_PER_UNIT]
        for share, x, y in row.components:
            values += [share, *_optics(x), *_optics(y)]
        yield " ".join(f"{value:.7f}" for value in values)


def _shifter_distance_mm(model: BeamModel, spot_map: SpotMap, layer: Layer) -> float:
    """From the isocentre. A range shifter whose place is not known is at the nozzle."""
    if layer.shifter_mm and layer.shifter_from_source_mm:
        return spot_map.beam.source_distance_mm - layer.shifter_from_source_mm
    return model.nozzle_mm


def _with_isocentres_moved(
    model: BeamModel, maps: Sequence[SpotMap], downstream_mm: float
) -> tuple[BeamModel, list[SpotMap]]:
    """The same protons, described from a point farther along each beam's axis. The nozzle, the
    magnets, the range shifters and the spots' rays all stay where they are in the patient."""
    magnets_mm = model.magnets_mm[0] + downstream_mm, model.magnets_mm[1] + downstream_mm
    magnification = np.r_[np.divide(magnets_mm, model.magnets_mm), 1]  # of X, Y and protons
    moved_maps = []
    for spot_map in maps:
        beam = spot_map.beam
        to_source = beam_frame(beam.gantry, beam.couch)[2]
        x, y, z = (np.array(beam.isocentre_mm) - downstream_mm * to_source).tolist()
        source_mm = beam.source_distance_mm + downstream_mm
        moved_beam = replace(beam, isocentre_mm=(x, y, z), source_distance_mm=source_mm)
        layers = {layer: rows * magnification for layer, rows in spot_map.layers.items()}
        moved_maps.append(SpotMap(moved_beam, layers))
    moved_model = replace(model, nozzle_mm=model.nozzle_mm + downstream_mm, magnets_mm=magnets_mm)
    return moved_model, moved_maps


def _shifter_setting(model: BeamModel, spot_map: SpotMap, layer: Layer) -> dict[str, object]:
    """MCsquare leaves out the air before a range shifter, so the shifter is that much thicker."""
    place_mm = _shifter_distance_mm(model, spot_map, layer)
    air_mm = AIR_STOPPING_POWER * (model.nozzle_mm - place_mm)
    return {
        "####RangeShifterSetting": "IN" if layer.shifter_mm else "OUT",
        "####IsocenterToRangeShifterDistance": f"{place_mm:.3f}",
        "####RangeShifterWaterEquivalentThickness": f"{layer.shifter_mm + max(air_mm, 0):.4f}",
    }


def _units(model: BeamModel, layer: Layer, rows: Floats) -> Floats:
    return rows[:, 2] * model.phase_spaces[layer.mev, layer.focus].scale / _PROTONS_PER_UNIT


def _section(heading: str, values: dict[str, object]) -> str:
    lines = [heading, *(f"{name}\n{value}" for name, value in values.items())]
    return "\n".join(filter(None, lines))


def _plan(
    model: BeamModel, maps: Sequence[SpotMap], totals: Floats, medium: Medium
) -> Iterator[str]:
    labels = {key: label for label, key in enumerate(model.phase_spaces, _FIRST_LABEL)}
    about = {"#PlanName": "plan", "#NumberOfFractions": 1, "##FractionID": 1}
    yield _section("#TREATMENT-PLAN-DESCRIPTION", about | {"##NumberOfFields": len(maps)})
    yield from (f"###FieldsID\n{number + 1}" for number in range(len(maps)))
    yield f"#TotalMetersetWeightOfAllFields\n{totals.sum():.6f}"
    low, high = medium.grid.bounds_mm
    for number, spot_map in enumerate(maps):
        (x, y, z), delivered = spot_map.beam.isocentre_mm, 0.0
        field: dict[str, object] = {
            "###FieldID": number + 1,
            "###FinalCumulativeMeterSetWeight": f"{totals[: number + 1].sum():.6f}",
            "###GantryAngle": f"{spot_map.beam.gantry % 360:.6f}",
            "###PatientSupportAngle": f"{spot_map.beam.couch % 360:.6f}",
            "###IsocenterPosition": f"{x - low[0]:.4f} {high[1] - y:.4f} {z - low[2]:.4f}",
        }
        if thickest_mm := max(layer.shifter_mm for layer in spot_map.layers):
            misfits = [abs(slab.thickness_mm - thickest_mm) for slab in model.shifters] or [0]
            field |= {"###RangeShifterID": f"RS{np.argmin(misfits)}"}
            field |= {"###RangeShifterType": "binary"}
        field["###NumberOfControlPoints"] = len(spot_map.layers)
        yield _section("\n#FIELD-DESCRIPTION", field) + "\n\n#SPOTS-DESCRIPTION"
        for index, (layer, rows) in enumerate(spot_map.layers.items(), 1):
            units = _units(model, layer, rows)
            delivered += units.sum()
            point: dict[str, object] = {
                "####ControlPointIndex": index,
                "####SpotTunnedID": 1,
                "####CumulativeMetersetWeight": f"{delivered:.6f}",
                "####Energy (MeV)": labels[layer.mev, layer.focus],
            }
            point |= _shifter_setting(model, spot_map, layer) if thickest_mm else {}
            spots = (f"{a:.4f} {b:.4f} {c:.9f}" for a, b, c in np.c_[rows[:, :2], units].tolist())
            point |= {"####NbOfScannedSpots": len(rows), "####X Y Weight": "\n".join(spots)}
            yield _section("", point)


def _write(path: Path, lines: Iterator[str] | Sequence[str]) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="ascii")


def _write_medium(folder: Path, medium: Medium, water: int) -> None:
    """Everything is water, at the density that has its stopping power. MCsquare's volumes run
    against the patient's x and y."""
    hu = _HU_PER_DENSITY * np.maximum(medium.stopping_power, AIR_STOPPING_POWER)
    hu[:, ::-1, ::-1].astype("<f4").tofile(folder / "ct.raw")
    header = {
        "ObjectType": "Image",
        "NDims": 3,
        "DimSize": " ".join(map(str, medium.grid.shape[::-1])),
        "ElementSpacing": " ".join(f"{mm:.6f}" for mm in medium.grid.spacing_mm),
        "Offset": "0 0 0",
        "ElementType": "MET_FLOAT",
        "ElementByteOrderMSB": False,
        "ElementDataFile": "ct.raw",
    }
    _write(folder / "ct.mhd", [f"{name} = {value}" for name, value in header.items()])
    ends = 0.5, 2 * float(hu.max())
    _write(folder / "density.txt", [f"{hu:.4f} {hu / _HU_PER_DENSITY:.7f}" for hu in ends])
    _write(folder / "material.txt", [f"{hu:.4f} {water}" for hu in ends])


def write_simulation(
    folder: Path, model: BeamModel, maps: Sequence[SpotMap], medium: Medium, water: int
) -> float:
    """`water` is that material's number. Returns how many protons the plan has."""
    distances_mm = (
        _shifter_distance_mm(model, spot_map, layer)
        for spot_map in maps
        for layer in spot_map.layers
    )
    nearest_mm = min(distances_mm, default=model.nozzle_mm)
    if nearest_mm < _LEAST_SHIFTER_DISTANCE_MM:
        model, maps = _with_isocentres_moved(model, maps, _LEAST_SHIFTER_DISTANCE_MM - nearest_mm)
    totals = np.array(
        [sum(_units(model, *layer).sum() for layer in spot_map.layers.items()) for spot_map in maps]
    )
    _write(folder / "model.txt", _beam_model(model, model.shifters or [Shifter(1, water, 1)]))
    _write(folder / "plan.txt", _plan(model, maps, totals, medium))
    _write_medium(folder, medium, water)
    return float(totals.sum()) * _PROTONS_PER_UNIT


def write_configuration(folder: Path, name: str, primaries: int, seed: int) -> str:
    """For one batch, whose dose goes to the folder `name`. With more than one thread, a seed would
    not settle the result. Returns the file's name."""
    settings = {
        "Num_Threads": 1,
        "RNG_Seed": seed,
        "Num_Primaries": primaries,
        "Compute_stat_uncertainty": False,
        "CT_File": "ct.mhd",
        "HU_Density_Conversion_File": "density.txt",
        "HU_Material_Conversion_File": "material.txt",
        "BDL_Machine_Parameter_File": "model.txt",
        "BDL_Plan_File": "plan.txt",
        "Output_Directory": name,
        "Dose_MHD_Output": True,
    }
    _write(folder / f"{name}.txt", [f"{key} {value}" for key, value in settings.items()])
    return f"{name}.txt"
