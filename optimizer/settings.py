"""The optimiser's settings. docs/method.md has the equations that they belong to.

Dose is in units of the highest prescription, and a weight of 1 is that of the targets' mean squared
deviation. So the numbers hold for any fraction size and any grid.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The objective
    band_weight: float = 32.0  # on a target's dose outside the band from its prescription ...
    band: float = 0.04  # ... to this share above that
    fall_off_per_mm: float = 0.025  # of the dose that a higher level may leave in a lower one
    shell_weight: float = 1.0  # on overdose in the voxels next to the targets ...
    shell_level: float = 0.93  # ... above this share of the prescription
    tissue_cost: float = 0.002  # on all dose outside the targets
    organ_cost: float = 0.004  # on dose in contoured organs
    spare_cost: float = 0.04  # on a [[spare]]'s mean BED
    ridge: float = 1e-3  # on each spot's integral dose, squared, for each cc

    # The constraints
    points: int = 12_000  # in the sample of each goal
    margin: float = 0.003  # how far inside each bound the solver aims, as a share of it
    slack_weight: float = 1.0  # the penalty weight on a limit's violation

    # The ADMM
    rho: float = 30.0  # at the start
    rho_factor: float = 3.0  # by which a goal's rho adapts
    inner_iterations: int = 20  # u- and z-steps between two updates of the multipliers
    memory: int = 12  # of L-BFGS
    max_rounds: int = 80  # updates of the multipliers, for each stage

    # The search
    coarse_points: int = 2500
    coarse_rounds: int = 4  # from a warm start; twice that from a cold one
    max_trials: int = 40  # coarse solves, for each stage
    finalists: int = 2  # solved in full
