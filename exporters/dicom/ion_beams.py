"""The beams of an RT Ion Plan, with their scanned spot maps."""

import numpy as np
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.delivery.frames import machine_angles, spot_sign
from dicom_bridge.delivery.meterset import protons_per_meterset
from dicom_bridge.delivery.nozzle import shifter_ids, snout_position_mm, spot_sizes_mm
from dicom_bridge.delivery.settings import Machine
from dicom_bridge.delivery.timing import scan_order
from dicom_bridge.dose.case import Case
from exporters.dicom.base import item


def _float_list(keyword: str, values: Floats) -> DataElement:
    """As it is, for pydicom would be slow to check each number of a spot map by itself."""
    return DataElement(keyword, "FL", values.tolist(), already_converted=len(values) > 1)


class IonBeams:
    """Makes the items of IonBeamSequence for one fraction's `protons`."""

    def __init__(self, case: Case, machine: Machine, protons: Floats) -> None:
        self._case, self._spots, self._machine = case, case.spots, machine
        self._position = case.anatomy.position
        self._unit, per_unit = protons_per_meterset(self._spots, machine)
        self._meterset = (protons / per_unit).astype(np.float32).astype(float)
        self._shifter_ids = shifter_ids(self._spots, machine)
        self._sizes_mm = spot_sizes_mm(self._spots, machine)

    def _snout_position_mm(self, beam_index: int) -> float:
        used = (self._spots.beam == beam_index) & (self._meterset > 0)
        shifters_mm = self._spots.shifter_source_distance_mm[used]
        return snout_position_mm(self._case.beams[beam_index], shifters_mm, self._machine)

    def _shifter_mm(self, spot: int) -> float:
        return float(self._spots.shifter_thickness_mm[spot])

    def _shifter_distance_mm(self, spot: int) -> float:
        """From the isocentre. One that the export does not place is at the snout."""
        beam_index = int(self._spots.beam[spot])
        if from_source := self._spots.shifter_source_distance_mm[spot]:
            return float(self._case.beams[beam_index].source_distance_mm - from_source)
        return self._snout_position_mm(beam_index)

    def _shifter_settings(self, spot: int, shifters: list[int]) -> list[Dataset]:
        """`shifters` has a spot behind each. The one that is in comes first, since most readers
        look no further."""
        settings = []
        for number, behind in enumerate(shifters, 1):
            is_in = self._shifter_mm(behind) == self._shifter_mm(spot)
            distance = self._shifter_distance_mm(spot if is_in else behind)
            setting = item(
                ReferencedRangeShifterNumber=number,
                RangeShifterSetting="IN" if is_in else "OUT",
                RangeShifterWaterEquivalentThickness=self._shifter_mm(spot) if is_in else 0.0,
                IsocenterToRangeShifterDistance=distance,
            )
            settings.append(setting)
        return sorted(settings, key=lambda setting: setting.RangeShifterSetting != "IN")

    def _control_points(self, beam: list[Indices], shifters: list[int]) -> list[Dataset]:
        """A pair for each layer: the second repeats the positions, with no weight."""
        spots, delivered = self._spots, 0.0
        points: list[Dataset] = []
        for layer in beam:
            layer = layer[scan_order(spots.x_mm[layer], spots.y_mm[layer])]
            places = spot_sign(self._position) * np.c_[spots.x_mm[layer], spots.y_mm[layer]]
            for weights in (self._meterset[layer], np.zeros(len(layer))):
                point = item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=spots.energy_mev[layer[0]],
                    CumulativeMetersetWeight=delivered,
                    ScanSpotTuneID=self._machine.tune_id or str(spots.focus[layer[0]]),
                    NumberOfScanSpotPositions=len(layer),
                    ScanningSpotSize=[float(self._sizes_mm[layer[0]])] * 2,
                    NumberOfPaintings=1,
                )
                point.add(_float_list("ScanSpotPositionMap", (places + 0.0).ravel()))
                point.add(_float_list("ScanSpotMetersetWeights", weights))
                if shifters:
                    point.RangeShifterSettingsSequence = self._shifter_settings(layer[0], shifters)
                points.append(point)
                delivered += weights.sum()
        return points

    def _set_up(self, beam_index: int, magnets_mm: list[float]) -> Dataset:
        beam = self._case.beams[beam_index]
        gantry, couch = machine_angles(beam, self._position)
        return item(
            GantryAngle=gantry,
            GantryRotationDirection="NONE",
            GantryPitchAngle=0.0,
            GantryPitchRotationDirection="NONE",
            BeamLimitingDeviceAngle=0,
            BeamLimitingDeviceRotationDirection="NONE",
            PatientSupportAngle=couch,
            PatientSupportRotationDirection="NONE",
            TableTopPitchAngle=0.0,
            TableTopPitchRotationDirection="NONE",
            TableTopRollAngle=0.0,
            TableTopRollRotationDirection="NONE",
            TableTopVerticalPosition=None,
            TableTopLongitudinalPosition=None,
            TableTopLateralPosition=None,
            SnoutPosition=self._snout_position_mm(beam_index),
            LateralSpreadingDeviceSettingsSequence=[
                item(
                    ReferencedLateralSpreadingDeviceNumber=number,
                    LateralSpreadingDeviceSetting="IN",
                    IsocenterToLateralSpreadingDeviceDistance=distance,
                )
                for number, distance in enumerate(magnets_mm, 1)
            ],
            IsocenterPosition=beam.isocentre_mm,
        )

    def beam(
        self, number: int, beam_index: int, layers: list[Indices], bolus_rois: list[int]
    ) -> Dataset:
        """The scanning magnets stand at the virtual sources."""
        beam, machine = self._case.beams[beam_index], self._machine
        behind = {self._shifter_mm(layer[0]): int(layer[0]) for layer in layers}
        shifters = [spot for thickness, spot in sorted(behind.items()) if thickness]
        sources_mm = list(machine.source_distances_mm) or [beam.source_distance_mm] * 2
        points = self._control_points(layers, shifters)
        points[0].update(self._set_up(beam_index, sources_mm))
        gantry, couch = machine_angles(beam, self._position)
        dataset = item(
            BeamNumber=number,
            BeamName=f"{number} G{gantry:g}" + (f" C{couch:g}" if couch else ""),
            BeamType="STATIC",
            RadiationType="PROTON",
            ScanMode="MODULATED",
            ModulatedScanModeType="STATIONARY",
            TreatmentDeliveryType="TREATMENT",
            TreatmentMachineName=machine.name or beam.machine,
            PrimaryDosimeterUnit=self._unit,
            VirtualSourceAxisDistances=sources_mm,
            ReferencedPatientSetupNumber=1,
            PatientSupportType="TABLE",
            NumberOfWedges=0,
            NumberOfCompensators=0,
            NumberOfBoli=len(bolus_rois),
            NumberOfBlocks=0,
            NumberOfRangeShifters=len(shifters),
            NumberOfLateralSpreadingDevices=2,
            LateralSpreadingDeviceSequence=[
                item(
                    LateralSpreadingDeviceNumber=magnet,
                    LateralSpreadingDeviceID=f"Magnet{axis}",
                    LateralSpreadingDeviceType="MAGNET",
                )
                for magnet, axis in enumerate("XY", 1)
            ],
            NumberOfRangeModulators=0,
            FinalCumulativeMetersetWeight=float(points[-1].CumulativeMetersetWeight),
            NumberOfControlPoints=len(points),
            IonControlPointSequence=points,
        )
        if bolus_rois:
            dataset.ReferencedBolusSequence = [item(ReferencedROINumber=roi) for roi in bolus_rois]
        if machine.snout_id:
            dataset.SnoutSequence = [item(SnoutID=machine.snout_id)]
        if shifters:
            dataset.RangeShifterSequence = [
                item(
                    RangeShifterNumber=shifter_number,
                    RangeShifterID=self._shifter_ids[self._shifter_mm(spot)],
                    RangeShifterType="BINARY",
                )
                for shifter_number, spot in enumerate(shifters, 1)
            ]
        return dataset
