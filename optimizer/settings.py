"""The optimiser's settings. docs/method.md has the equations that they belong to.

Dose is in units of the highest prescription, and a weight of 1 is that of the targets' mean squared
deviation. So the numbers hold for any fraction size and any grid.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The objective
    band: float = 0.04  # width of the unpenalised dose range above the prescription
    band_weight: float = 32.0  # weight on a target's squared distance from that range
    fall_off_per_mm: float = 0.025  # slope of the dose that a higher level may leave in a lower one
    shell_level: float = 0.93  # share of the prescription that is free next to the targets
    shell_weight: float = 1.0  # weight on the squared overdose there
    tissue_cost: float = 0.002  # linear cost of all dose outside the targets
    organ_cost: float = 0.004  # further linear cost of dose in contoured organs
    spare_cost: float = 0.04  # linear cost of a [[spare]]'s mean BED
    ridge: float = 1e-3  # weight on each spot's squared integral dose, for each cc of target

    # The solver's points
    points: int = 7000  # size of the sample of a structure of 100 cc
    most_points: int = 30_000  # size of the largest sample
    sparse_share: float = 1 / 3  # relative size of the sample for a mean, or for one error
    added_spacing_mm: float = 2.0  # between the violating points that one check adds

    # The constraints
    margin: float = 0.003  # how far inside each bound the solver aims, as a share of it
    slack_weight: float = 1.0  # penalty weight on a limit's slack
    hard_factor: float = 100.0  # factor on that weight for a goal that is known to be feasible
    conflict_room: float = 4.0  # margins by which a conflicting goal may exceed its least violation
    plan_agreement: float = 3.0  # weight of the plans' mean in each one's choice of exempt points

    # The ADMM
    rho: float = 30.0  # each goal's step size for its multipliers, at the start
    rho_factor: float = 3.0  # factor by which a goal's rho adapts
    slow_progress: float = 0.7  # share of a violation that, left after a round, may raise rho
    spot_cc: float = 40.0  # about what one spot irradiates, which scales the u-step's variables
    inner_iterations: int = 20  # u- and z-steps in a round, between two updates of the multipliers
    memory: int = 12  # steps that L-BFGS remembers
    max_rounds: int = 80  # rounds after which a stage stops at its next feasible point
    stall_rounds: int = 4  # rounds over which progress is judged
    stall_share: float = 0.1  # a violation that changes by less in those rounds has stalled
    rounding_stages: int = 8  # a careful rounding decides one in so many open spots at each step
    small_change: float = 0.05  # of the objective, up to which a start keeps its spots on or off

    # The budget of layers
    kept_layers: float = 0.85  # share of a plan's layers that each step keeps
    layer_rounds: int = 3  # rounds between two steps
    layer_weight: float = 0.5  # of the penalty on the budget's layers, as a share of the objective
    layer_factor: float = 1.2  # by which that rises when a step must close a layer that is in use
    layer_offset: float = 0.1  # share of a kept layer's mean use, under which one counts as empty

    # The search
    coarse_points: int = 1800  # as `points`, for the search's short solves
    coarse_rounds: int = 4  # rounds of a short solve from a warm start; a cold one has twice that
    coarse_miss: float = 0.05  # share by which a short solve may leave a goal missed
    kept_beams: float = 0.7  # share of the beams that each step of the elimination keeps
    max_trials: int = 40  # short solves in each stage of the search
    finalists: int = 2  # choices that are solved in full
